//! A job whose shards another engine runs: the specs to give it, and the commit of what comes back.

use std::collections::{BTreeMap, HashSet};

use ghlake_proto::v1::{HourResult, Job, Options, Outcome, ShardResult, ShardSpec};
use ghlake_proto::{Hour, HourRange, PROTOCOL};
use ghlake_table::layout::Attempt;
use ghlake_table::{Lake, journal, results};

use crate::Error;
use crate::plan::{self, Source};
use crate::settle::{self, Settled};

/// Submits a job and gives its shards. If nothing is to do, there is one without hours, so that its
/// result can still name the job.
pub async fn plan(lake: &Lake, source: &Source, range: HourRange, options: Options) -> Result<Vec<ShardSpec>, Error> {
    let (job, work) = plan::submit(lake, plan::new_job(source, "", range, options)).await?;
    let template = plan::template(lake, source, &job);
    Ok(if work.todo.is_empty() { vec![template] } else { work.shards(&template) })
}

/// Commits the job that `results` are of, which must be `expected` if that is given. Results may be
/// repeated, and so may the call.
pub async fn commit(lake: &Lake, expected: Option<&str>, results: Vec<ShardResult>) -> Result<Job, Error> {
    let id = expected.or(results.first().map(|result| result.job.as_str()));
    let id = id.ok_or(Error::Refused("there are no results to commit".into()))?;
    if let Some(foreign) = results.iter().find(|result| result.job != id) {
        return Err(Error::Refused(format!("a result is of job {:?}, and this commit is of job {id:?}", foreign.job)));
    }
    let job = journal::job(lake, id).await?.filter(|job| job.coordinator.is_empty());
    let mut job = job
        .ok_or_else(|| Error::Refused(format!("job {id:?} was not planned by hand in the lake {}", lake.location())))?;
    let best = best_results(&job, results)?;
    if job.state().is_success() {
        return Ok(job);
    }
    let skipped: HashSet<Hour> = HourRange::hours_of(&job.skipped).collect();
    let lacking =
        HourRange::spans(job.range()?.hours().filter(|hour| !skipped.contains(hour) && !best.contains_key(hour)));
    if !lacking.is_empty() {
        return Err(Error::Refused(format!(
            "job {} is incomplete: there is no result for {}",
            job.id,
            name_spans(&lacking)
        )));
    }
    let progress = job.progress.get_or_insert_default();
    (progress.hours_done, progress.hours_reused) =
        (best.len() as u64, best.values().filter(|it| it.reused).count() as u64);
    if let Settled::Again(work) = settle::settle(lake, &mut job, best.into_values().collect()).await {
        let stale = HourRange::spans(work.todo.iter().filter_map(|spec| spec.hour.parse().ok()));
        let error = format!(
            "the files of {} are not in the lake, or are older than a vacuum; plan and run the job again",
            name_spans(&stale)
        );
        settle::abandon(&mut job, work.done, ghlake_proto::v1::JobState::Failed, error);
    }
    settle::record_end(lake, &job).await;
    Ok(job)
}

/// For each hour the result that got furthest, and of those the newest.
fn best_results(job: &Job, results: Vec<ShardResult>) -> Result<BTreeMap<Hour, HourResult>, Error> {
    let rank = |result: &HourResult| {
        let worst_first = [
            Outcome::Blocked,
            Outcome::Failed,
            Outcome::Missing,
            Outcome::Unchanged,
            Outcome::Mirrored,
            Outcome::Prepared,
        ];
        let attempt = result.files.first().and_then(|file| Attempt::of_data_file(&file.path));
        (worst_first.iter().position(|outcome| *outcome == result.outcome()), attempt)
    };
    let (range, mut best) = (job.range()?, BTreeMap::new());
    for shard in results {
        if shard.protocol != PROTOCOL {
            return Err(Error::Refused(format!("a result is in protocol {}, not {PROTOCOL}", shard.protocol)));
        }
        for result in shard.hours {
            let hour = results::check_hour(&result).map_err(Error::Refused)?;
            if !range.contains(hour) {
                return Err(Error::Refused(format!("{hour} is no hour of job {}", job.id)));
            }
            if best.get(&hour).is_none_or(|known| rank(known) < rank(&result)) {
                best.insert(hour, result);
            }
        }
    }
    Ok(best)
}

fn name_spans(spans: &[HourRange]) -> String {
    let named: Vec<String> = spans.iter().take(10).map(ToString::to_string).collect();
    named.join(", ") + if spans.len() > named.len() { " and more" } else { "" }
}
