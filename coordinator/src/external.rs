//! Externally scheduled jobs, whose shards run on Ray, Slurm or `xargs`: plans their shards, and commits their results.

use std::collections::{BTreeMap, HashSet};

use ghlake_delta::Lake;
use ghlake_events::paths::Attempt;
use ghlake_events::{filter, journal, results};
use ghlake_proto::v1::{Filter, HourResult, Job, JobState, Options, Outcome, ShardResult, ShardSpec};
use ghlake_proto::{Hour, HourRange};

use crate::error::Error;
use crate::finalize::{self, Finalized};
use crate::plan::{self, Source};
use crate::report::{format_ranges, requested_hours};

/// When an hour has several results, the one whose outcome comes latest in this list counts.
const OUTCOMES_WORST_FIRST: [Outcome; 6] =
    [Outcome::Blocked, Outcome::Failed, Outcome::Missing, Outcome::Unchanged, Outcome::Mirrored, Outcome::Prepared];

/// Submits a job and returns its shards. If there is nothing to do, it returns one shard without hours, so that there
/// is still a result that names the job.
pub async fn plan(
    lake: &Lake,
    source: &Source,
    range: HourRange,
    options: Options,
    filter: Option<Filter>,
) -> Result<Vec<ShardSpec>, Error> {
    let (job, work) = plan::submit(lake, plan::new_job(source, "", range, options), filter).await?;
    let template = plan::shard_template(lake, source, &job);
    Ok(if work.pending.is_empty() { vec![template] } else { work.shards(&template) })
}

/// Commits the job that `results` belong to, which must be `expected_job` if that is given. It is safe to pass a result
/// twice, and to call this again.
pub async fn commit(lake: &Lake, expected_job: Option<&str>, results: Vec<ShardResult>) -> Result<Job, Error> {
    let mut job = find_job(lake, expected_job, &results).await?;
    let results = best_results(&job, results)?;
    if job.state().is_success() {
        return Ok(job);
    }
    if job.state() == JobState::Cancelled {
        let reason = if job.error.is_empty() { String::new() } else { format!(" ({})", job.error) };
        return Err(Error::Refused(format!("job {} was cancelled{reason}; plan a new job", job.id)));
    }
    let skipped: HashSet<Hour> = HourRange::hours_of(&job.skipped).collect();
    let without_result =
        HourRange::spans(requested_hours(&job).filter(|hour| !skipped.contains(hour) && !results.contains_key(hour)));
    if !without_result.is_empty() {
        let hours = format_ranges(&without_result);
        return Err(Error::Refused(format!("job {} is incomplete: there is no result for {hours}", job.id)));
    }
    let progress = job.progress.get_or_insert_default();
    progress.hours_done = results.len() as u64;
    progress.hours_reused = results.values().filter(|result| result.reused).count() as u64;
    if let Finalized::PrepareAgain(work) = finalize::finalize(lake, &mut job, results.into_values().collect()).await {
        let stale = format_ranges(&HourRange::spans(work.pending.iter().filter_map(|spec| spec.hour.parse().ok())));
        let error =
            format!("the files of {stale} are not in the lake, or are older than a vacuum; plan and run the job again");
        finalize::abort(&mut job, work.done, JobState::Failed, error);
    }
    finalize::record_end(lake, &job).await;
    Ok(job)
}

async fn find_job(lake: &Lake, expected_job: Option<&str>, results: &[ShardResult]) -> Result<Job, Error> {
    let id = expected_job.or(results.first().map(|result| result.job.as_str()));
    let id = id.ok_or(Error::Refused("there are no results to commit".into()))?;
    if let Some(other) = results.iter().find(|result| result.job != id) {
        return Err(Error::Refused(format!("a result is of job {:?}, and this commit is of job {id:?}", other.job)));
    }
    match journal::job(lake, id).await? {
        Some(job) if job.coordinator.is_empty() => Ok(job),
        _ => Err(Error::Refused(format!(
            "job {id:?} was not planned by `ghlake shard plan` in the lake {}",
            lake.location()
        ))),
    }
}

/// Picks for each hour the result with the best outcome, and among those the newest.
fn best_results(job: &Job, shards: Vec<ShardResult>) -> Result<BTreeMap<Hour, HourResult>, Error> {
    let rank = |result: &HourResult| {
        let attempt = result.files.first().and_then(|file| Attempt::from_data_file(&file.path));
        (OUTCOMES_WORST_FIRST.iter().position(|outcome| *outcome == result.outcome()), attempt)
    };
    let requested: HashSet<Hour> = requested_hours(job).collect();
    let mut best = BTreeMap::new();
    for shard in shards {
        results::check_protocol_and_filter(filter::id_of(&job.filter), &shard).map_err(Error::Refused)?;
        for result in shard.hours {
            let hour = results::check_hour(&result).map_err(Error::Refused)?;
            if !requested.contains(&hour) {
                return Err(Error::Refused(format!("{hour} is not an hour of job {}", job.id)));
            }
            if best.get(&hour).is_none_or(|earlier| rank(earlier) < rank(&result)) {
                best.insert(hour, result);
            }
        }
    }
    Ok(best)
}
