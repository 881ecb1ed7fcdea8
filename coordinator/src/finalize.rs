//! Ends a job once its results are in: checks that it may commit, commits it, and records the end in the journal.

use std::collections::BTreeMap;

use ghlake_delta::Lake;
use ghlake_delta::commit::{self, Loaded, Log, TableLog, commit};
use ghlake_events::ingest::{Ingest, IngestConflict, Mode, StaleHours};
use ghlake_events::paths::Attempt;
use ghlake_events::schema::EVENTS;
use ghlake_events::{journal, results};
use ghlake_proto::v1::{Failure, HourResult, HourSpec, Job, JobState, Outcome};
use ghlake_proto::{Hour, HourRange};

use crate::filter;
use crate::plan::Work;
use crate::report::{self, HourResults, set_ended};

pub enum Finalized {
    /// The job has ended, and its state says how.
    Ended,
    /// Nothing was committed, because some prepared files are gone or are older than a vacuum's cut-off.
    PrepareAgain(Work),
}

/// Commits `results`, which has one result for each hour that `job` planned, and writes the outcome into `job`.
pub(crate) async fn finalize(lake: &Lake, job: &mut Job, results: Vec<HourResult>) -> Finalized {
    let mut log = TableLog::new(lake, EVENTS);
    let (finalized, uncounted) = finalize_on(&mut log, job, results).await;
    if let Ok(stored) = results::load_all(lake, uncounted.into_iter().map(Some).collect()).await {
        for result in stored.into_iter().flatten() {
            *job.counts.get_or_insert_default() += result.counts.unwrap_or_default();
            report::add_type_mismatches(job, &result.type_mismatches);
        }
    }
    if job.state() == JobState::Committed {
        if job.filter.is_some()
            && let Err(error) = ghlake_events::mark_as_filtered(lake).await
        {
            tracing::warn!(job = job.id, "{error}; the commit has succeeded, and a later one will mark the lake");
        }
        log.checkpoint_if_due().await;
    }
    finalized
}

/// Finalizes a job on any log, such as a simulated one.
///
/// If another process has committed the job with files of its own, this also returns their attempts, whose counts the
/// caller can load from the lake.
pub async fn finalize_on(
    log: &mut impl Log<Ingest>,
    job: &mut Job,
    results: Vec<HourResult>,
) -> (Finalized, Vec<Attempt>) {
    let mut results = HourResults::new(results);
    let (operation, outcome) = loop {
        report::set_missing_and_failed(job, &results);
        if let Some(reason) = reason_not_to_commit(job, &results) {
            set_ended(job, JobState::Failed, reason);
            return (Finalized::Ended, Vec::new());
        }
        if job.options.unwrap_or_default().raw_only {
            end_raw_only_job(job, &results);
            return (Finalized::Ended, Vec::new());
        }
        let operation = ingest_operation(job, &results);
        match commit(log, &operation).await {
            Ok(commit::Outcome::Conflict(IngestConflict::WouldDouble(hours))) => {
                fail_doubled_hours(&mut results, hours)
            }
            Ok(commit::Outcome::Conflict(IngestConflict::Stale(stale))) => {
                return (Finalized::PrepareAgain(work_to_redo(results, &stale)), Vec::new());
            }
            Ok(commit::Outcome::Conflict(IngestConflict::OtherFilter(conflict))) => {
                set_ended(job, JobState::Failed, filter::conflict_message(job, &conflict));
                return (Finalized::Ended, Vec::new());
            }
            outcome => break (operation, outcome),
        }
    };
    let mut uncounted = Vec::new();
    match outcome {
        Ok(commit::Outcome::Conflict(_)) => unreachable!("the loop above handles every conflict"),
        Ok(commit::Outcome::Committed { version, added }) => {
            let prepared_files = || operation.prepared.values().flatten().map(|file| file.path.clone()).collect();
            uncounted = report::set_committed_files(job, &results, &added.unwrap_or_else(prepared_files));
            job.version = Some(version);
            set_ended(job, JobState::Committed, String::new());
        }
        Ok(commit::Outcome::Unchanged { version }) => {
            report::set_loaded(job, &BTreeMap::new());
            job.version = Some(version);
            if job.skipped.is_empty() && !table_has_any_hour_of(log, job).await {
                set_ended(job, JobState::Failed, nothing_found_message(job));
            } else {
                set_ended(job, JobState::Unchanged, String::new());
            }
        }
        Err(error @ ghlake_delta::Error::CommitUnknown(_)) => set_ended(job, JobState::Unknown, error.to_string()),
        Err(error) => set_ended(job, JobState::Failed, error.to_string()),
    }
    (Finalized::Ended, uncounted)
}

/// Ends `job` without a commit.
pub fn abort(job: &mut Job, results: Vec<HourResult>, state: JobState, error: String) {
    report::set_missing_and_failed(job, &HourResults::new(results));
    set_ended(job, state, error);
}

/// Writes the job's end to the journal. A job whose commit may or may not have succeeded stays unfinished there, so
/// that its files are kept and its coordinator checks again.
pub(crate) async fn record_end(lake: &Lake, job: &Job) {
    if job.state() != JobState::Unknown
        && let Err(error) = futures::try_join!(journal::record_end(lake, job), cancel_earlier_runs(lake, job))
    {
        tracing::warn!(job = job.id, "{error}; the journal may show the job as running");
    }
}

/// A killed job that has no coordinator is resumed by running the same command again, which makes a new job. The old
/// job is cancelled here, so that it does not hold back a vacuum until it expires.
async fn cancel_earlier_runs(lake: &Lake, job: &Job) -> ghlake_delta::Result<()> {
    if !job.coordinator.is_empty() || !job.state().is_success() {
        return Ok(());
    }
    let request = |job: &Job| (job.coordinator.clone(), job.hours.clone(), job.source.clone(), job.options, job.follow);
    let reason = format!("job {} has done its work", job.id);
    let is_same_request = |earlier: &Job| {
        request(earlier) == request(job) && earlier.listed == job.listed && earlier.filter == job.filter
    };
    cancel_superseded_jobs(lake, job, &reason, is_same_request).await
}

/// Cancels the unfinished jobs that were submitted before `successor`, and for which `is_superseded` is true.
pub(crate) async fn cancel_superseded_jobs(
    lake: &Lake,
    successor: &Job,
    reason: &str,
    is_superseded: impl Fn(&Job) -> bool,
) -> ghlake_delta::Result<()> {
    for mut earlier in journal::end_expired_jobs(lake).await? {
        if earlier.submitted_at < successor.submitted_at && is_superseded(&earlier) {
            set_ended(&mut earlier, JobState::Cancelled, reason.into());
            journal::record_end(lake, &earlier).await?;
        }
    }
    Ok(())
}

fn reason_not_to_commit(job: &Job, results: &HourResults) -> Option<String> {
    let options = job.options.unwrap_or_default();
    if let Some((_, blocked)) = results.with_outcome(Outcome::Blocked).next() {
        return Some(blocked.error.clone());
    }
    if !options.skip_failed
        && let Some((hour, first)) = results.failed().next()
    {
        let which = match results.failed().count() {
            1 => format!("{hour} failed"),
            count => format!("{count} hours failed, first {hour}"),
        };
        return Some(format!("{which}: {}. Nothing was committed; --skip-failed commits the other hours", first.error));
    }
    if !options.require_all {
        return None;
    }
    let mut missing = results.with_outcome(Outcome::Missing);
    let (hour, _) = missing.next()?;
    Some(match missing.count() {
        0 => format!("{hour} is missing, and --require-all was given"),
        more => format!("{hour} and {more} more hours are missing, and --require-all was given"),
    })
}

/// A raw-only job has stored its downloads already, and has nothing to commit.
fn end_raw_only_job(job: &mut Job, results: &HourResults) {
    let stored = results.with_outcome(Outcome::Mirrored).map(|(hour, result)| (hour, result.counts)).collect();
    report::set_loaded(job, &stored);
    if !job.loaded.is_empty() {
        set_ended(job, JobState::Mirrored, String::new());
    } else if !job.skipped.is_empty() {
        set_ended(job, JobState::Unchanged, String::new());
    } else {
        set_ended(job, JobState::Failed, nothing_found_message(job));
    }
}

fn ingest_operation(job: &Job, results: &HourResults) -> Ingest {
    let mut operation = Ingest::new(&job.id);
    let options = job.options.unwrap_or_default();
    if options.overwrite {
        operation.mode = Mode::Overwrite;
    } else if options.refresh {
        operation.mode = Mode::Refresh;
    }
    operation.filter = job.filter.clone();
    operation.filter_requested = job.filter_requested;
    // A job that has already failed can be committed after all, but other jobs may have done its work since.
    operation.keep_newer = job.state() == JobState::Failed;
    operation.prepared =
        results.with_outcome(Outcome::Prepared).map(|(hour, result)| (hour, result.files.clone())).collect();
    let skipped_by_plan = HourRange::hours_of(&job.skipped).filter(|hour| !results.0.contains_key(hour));
    let skipped_by_workers = results.with_outcome(Outcome::Unchanged).map(|(hour, _)| hour);
    operation.skipped = skipped_by_plan.chain(skipped_by_workers).collect();
    operation
}

fn fail_doubled_hours(results: &mut HourResults, hours: Vec<Hour>) {
    for hour in hours {
        let error = "another engine has already written some of its events, and loading it would double them; \
                     delete those rows, or replace all rows of the hour with --overwrite";
        let failed = HourResult {
            hour: hour.to_string(),
            outcome: Outcome::Failed.into(),
            error: error.into(),
            ..Default::default()
        };
        results.0.insert(hour, failed);
    }
}

fn nothing_found_message(job: &Job) -> String {
    let range = job.range().map(|range| range.to_string()).unwrap_or_default();
    match job.failures.first() {
        Some(Failure { hour, cause }) => format!("no hour of {range} could be loaded; {hour} failed: {cause}"),
        None => report::with_file_naming(format!("the source {} has no file for {range}", job.source), job),
    }
}

async fn table_has_any_hour_of(log: &mut impl Log<Ingest>, job: &Job) -> bool {
    match log.load(&Ingest::new(&job.id)).await {
        Ok(Loaded::Pending { state, .. }) => report::requested_hours(job).any(|hour| state.contents.is_loaded(hour)),
        loaded => loaded.is_ok(),
    }
}

/// The stale hours become pending again. Their new attempts must be later than the stale ones and than the vacuum.
fn work_to_redo(HourResults(mut results): HourResults, stale: &StaleHours) -> Work {
    let mut pending = Vec::new();
    for hour in &stale.hours {
        let files = results.remove(hour).map(|result| result.files).unwrap_or_default();
        let attempts = files.iter().filter_map(|file| Attempt::from_data_file(&file.path));
        let not_before = attempts.map(|attempt| attempt.started_ms() + 1).fold(stale.not_before_ms, i64::max);
        pending.push(HourSpec { hour: hour.to_string(), not_before, ..Default::default() });
    }
    Work { pending, done: results.into_values().collect() }
}
