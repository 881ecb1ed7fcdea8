//! From a job's results to its end: whether it may commit, the commit, and the report.

use std::collections::{BTreeMap, HashSet};

use ghlake_proto::v1::{Counts, Failure, HourResult, HourSpec, Job, JobState, Outcome};
use ghlake_proto::{Hour, HourRange};
use ghlake_table::commit::{Committed, LakeLog, Log, Proposal, View, commit};
use ghlake_table::layout::Attempt;
use ghlake_table::{Lake, journal, now_ms, results};

use crate::plan::{Work, spans};

/// A report gives the causes of this many failed hours.
const MAX_CAUSES: usize = 1000;

type Results = BTreeMap<Hour, HourResult>;

pub enum Settled {
    /// `job` says how.
    Ended,
    /// Some prepared files are gone, or older than a vacuum's cut-off.
    Again(Work),
}

/// Commits `results`, one for each hour that `job` planned, and writes the outcome into `job`.
pub async fn settle(lake: &Lake, job: &mut Job, results: Vec<HourResult>) -> Settled {
    let mut log = LakeLog::new(lake);
    let (settled, unexplained) = settle_on(&mut log, job, results).await;
    // Another process has landed this job with files of its own, whose counts the lake has.
    if let Ok(stored) = results::load_all(lake, unexplained.into_iter().map(Some).collect()).await {
        stored
            .into_iter()
            .flatten()
            .for_each(|result| *job.counts.get_or_insert_default() += result.counts.unwrap_or_default());
    }
    if job.state() == JobState::Committed {
        log.checkpoint_if_due().await;
    }
    settled
}

/// As [`settle`], on any log. Also gives the attempts that the job landed and `results` do not cover.
pub async fn settle_on(log: &mut impl Log, job: &mut Job, results: Vec<HourResult>) -> (Settled, Vec<Attempt>) {
    let options = job.options.unwrap_or_default();
    let results = by_hour(results);
    note_lacking(job, &results);
    let mut unexplained = Vec::new();
    if let Some(objection) = objection(job, &results) {
        end(job, JobState::Failed, objection);
    } else if options.raw_only {
        let mirrored = with_outcome(&results, Outcome::Mirrored).map(|(hour, result)| (hour, result.counts));
        match (note_added(job, mirrored.collect()), job.skipped.is_empty()) {
            (true, _) => end(job, JobState::Mirrored, String::new()),
            (false, false) => end(job, JobState::Unchanged, String::new()),
            (false, true) => end(job, JobState::Failed, nothing_found(job)),
        }
    } else {
        let prepared = with_outcome(&results, Outcome::Prepared).map(|(hour, result)| (hour, result.files.clone()));
        let skipped = HourRange::hours_of(&job.skipped).filter(|hour| !results.contains_key(hour));
        let skipped = skipped.chain(with_outcome(&results, Outcome::Unchanged).map(|(hour, _)| hour)).collect();
        let proposal =
            Proposal { job: job.id.clone(), replace: options.replaces(), hours: prepared.collect(), skipped };
        match commit(log, &proposal).await {
            Ok(Committed::Stale { hours, not_before }) => {
                return (Settled::Again(again(results, &hours, not_before)), unexplained);
            }
            Ok(Committed::Landed { version, added }) => {
                unexplained = note_landed(job, &results, &added);
                job.version = Some(version);
                end(job, JobState::Committed, String::new());
            }
            Ok(Committed::Unchanged { version }) => {
                note_added(job, BTreeMap::new());
                job.version = Some(version);
                if job.skipped.is_empty() && !has_any_hour(log, job).await {
                    end(job, JobState::Failed, nothing_found(job));
                } else {
                    end(job, JobState::Unchanged, String::new());
                }
            }
            Err(error @ ghlake_table::Error::Unknown(_)) => end(job, JobState::Unknown, error.to_string()),
            Err(error) => end(job, JobState::Failed, error.to_string()),
        }
    }
    (Settled::Ended, unexplained)
}

/// Ends `job` without a commit.
pub fn abandon(job: &mut Job, results: Vec<HourResult>, state: JobState, error: String) {
    note_lacking(job, &by_hour(results));
    end(job, state, error);
}

/// Writes the job's end to the journal. A job whose fate is unknown stays open there, so that its files
/// are kept and its coordinator looks again.
pub async fn record_end(lake: &Lake, job: &Job) {
    if job.state() != JobState::Unknown
        && let Err(error) = futures::try_join!(journal::end(lake, job), retire_predecessors(lake, job))
    {
        tracing::warn!(job = job.id, "{error}; the journal may show the job as running");
    }
}

/// A run without a coordinator that was killed is resumed by running it again, as a new job. The old
/// one ends here, so that it does not hold back a vacuum until it expires.
async fn retire_predecessors(lake: &Lake, job: &Job) -> ghlake_table::Result<()> {
    if !job.coordinator.is_empty() || !job.state().is_success() {
        return Ok(());
    }
    let request = |job: &Job| (job.coordinator.clone(), job.hours.clone(), job.source.clone(), job.options, job.follow);
    retire(lake, job, "has done its work", |earlier| request(earlier) == request(job)).await
}

/// Cancels the unfinished jobs from before `heir` that it `replaces`. Their error says what it has `done`.
pub(crate) async fn retire(
    lake: &Lake,
    heir: &Job,
    done: &str,
    replaces: impl Fn(&Job) -> bool,
) -> ghlake_table::Result<()> {
    for mut earlier in journal::unfinished(lake).await? {
        if earlier.submitted_at < heir.submitted_at && replaces(&earlier) {
            end(&mut earlier, JobState::Cancelled, format!("job {} {done}", heir.id));
            journal::end(lake, &earlier).await?;
        }
    }
    Ok(())
}

fn end(job: &mut Job, state: JobState, error: String) {
    (job.state, job.error, job.ended_at) = (state.into(), error, now_ms());
    job.progress.get_or_insert_default().committing = false;
}

fn by_hour(results: Vec<HourResult>) -> Results {
    results.into_iter().filter_map(|result| Some((result.hour.parse().ok()?, result))).collect()
}

fn with_outcome(results: &Results, outcome: Outcome) -> impl Iterator<Item = (Hour, &HourResult)> {
    results.iter().filter(move |(_, result)| result.outcome() == outcome).map(|(hour, result)| (*hour, result))
}

fn failed(results: &Results) -> impl Iterator<Item = (&Hour, &HourResult)> {
    results.iter().filter(|(_, result)| matches!(result.outcome(), Outcome::Failed | Outcome::Blocked))
}

fn note_lacking(job: &mut Job, results: &Results) {
    job.missing = spans(with_outcome(results, Outcome::Missing).map(|(hour, _)| hour));
    job.failed = spans(failed(results).map(|(hour, _)| *hour));
    let failure = |(_, result): (_, &HourResult)| Failure { hour: result.hour.clone(), cause: result.error.clone() };
    job.failures = failed(results).take(MAX_CAUSES).map(failure).collect();
}

/// Why the job must not commit.
fn objection(job: &Job, results: &Results) -> Option<String> {
    let options = job.options.unwrap_or_default();
    if let Some((_, blocked)) = with_outcome(results, Outcome::Blocked).next() {
        return Some(blocked.error.clone());
    }
    if let (Some((hour, first)), false) = (failed(results).next(), options.skip_failed) {
        let which = match failed(results).count() {
            1 => format!("{hour} failed"),
            count => format!("{count} hours failed, first {hour}"),
        };
        return Some(format!("{which}: {}. Nothing was committed; --skip-failed commits the other hours", first.error));
    }
    let mut missing = with_outcome(results, Outcome::Missing).filter(|_| options.require_all);
    let (hour, _) = missing.next()?;
    Some(match missing.count() {
        0 => format!("{hour} is missing, and --require-all was given"),
        more => format!("{hour} and {more} more hours are missing, and --require-all was given"),
    })
}

fn nothing_found(job: &Job) -> String {
    let range = job.range().map(|range| range.to_string()).unwrap_or_default();
    match job.failures.first() {
        Some(Failure { hour, cause }) => format!("no hour of {range} could be loaded; {hour} failed: {cause}"),
        None => format!("the source {} has no file for {range}", job.source),
    }
}

async fn has_any_hour(log: &mut impl Log, job: &Job) -> bool {
    match (log.view(&job.id).await, job.range()) {
        (Ok(View::Open(table)), Ok(range)) => table.hours.range(range.first()..=range.last()).next().is_some(),
        (view, _) => view.is_ok(),
    }
}

fn note_landed(job: &mut Job, results: &Results, added: &HashSet<String>) -> Vec<Attempt> {
    let (mut hours, mut unexplained) = (BTreeMap::new(), Vec::new());
    for (path, attempt) in added.iter().filter_map(|path| Some((path, Attempt::of_data_file(path)?))) {
        let own = results.get(&attempt.hour).filter(|result| result.files.iter().any(|file| file.path == *path));
        if own.is_none() {
            unexplained.push(attempt);
        }
        hours.insert(attempt.hour, own.and_then(|result| result.counts));
    }
    note_added(job, hours);
    unexplained
}

/// Every hour of the job that it neither added nor lacks is skipped. Says whether it added any.
fn note_added(job: &mut Job, added: BTreeMap<Hour, Option<Counts>>) -> bool {
    for lacking in [&mut job.missing, &mut job.failed] {
        *lacking = spans(HourRange::hours_of(lacking).filter(|hour| !added.contains_key(hour)));
    }
    let lacking: HashSet<Hour> = HourRange::hours_of(&job.missing).chain(HourRange::hours_of(&job.failed)).collect();
    let asked = HourRange::hours_of(job.hours.as_slice());
    job.skipped = spans(asked.filter(|hour| !added.contains_key(hour) && !lacking.contains(hour)));
    job.loaded = spans(added.keys().copied());
    let counts = job.counts.insert(Counts::default());
    added.values().flatten().for_each(|more| *counts += *more);
    !added.is_empty()
}

fn again(mut results: Results, stale: &[Hour], cutoff: i64) -> Work {
    let redo = |hour: &Hour| {
        let files = results.remove(hour).map(|result| result.files).unwrap_or_default();
        let began = files.iter().filter_map(|file| Attempt::of_data_file(&file.path)).map(Attempt::began_ms);
        HourSpec {
            hour: hour.to_string(),
            not_before: began.map(|ms| ms + 1).fold(cutoff, i64::max),
            ..Default::default()
        }
    };
    Work { todo: stale.iter().map(redo).collect(), done: results.into_values().collect() }
}
