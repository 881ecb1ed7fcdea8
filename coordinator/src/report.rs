//! Fills in a job's report: which of its hours were loaded, skipped, missing or failed, and how it ended.

use std::collections::{BTreeMap, HashSet};

use ghlake_delta::now_ms;
use ghlake_events::paths::Attempt;
use ghlake_proto::v1::{Counts, Failure, HourResult, Job, JobState, Outcome, Span, TypeMismatch};
use ghlake_proto::{Hour, HourRange};

/// A report gives the causes of at most this many failed hours.
const MAX_CAUSES: usize = 1000;
/// An error message names at most this many ranges of hours.
const MAX_RANGES_IN_MESSAGE: usize = 10;

/// A job's results, one for each hour.
pub(crate) struct HourResults(pub BTreeMap<Hour, HourResult>);

impl HourResults {
    pub fn new(results: Vec<HourResult>) -> HourResults {
        HourResults(results.into_iter().filter_map(|result| Some((result.hour.parse().ok()?, result))).collect())
    }

    pub fn with_outcome(&self, outcome: Outcome) -> impl Iterator<Item = (Hour, &HourResult)> {
        self.iter().filter(move |(_, result)| result.outcome() == outcome)
    }

    pub fn failed(&self) -> impl Iterator<Item = (Hour, &HourResult)> {
        self.iter().filter(|(_, result)| matches!(result.outcome(), Outcome::Failed | Outcome::Blocked))
    }

    fn iter(&self) -> impl Iterator<Item = (Hour, &HourResult)> {
        self.0.iter().map(|(hour, result)| (*hour, result))
    }
}

/// The hours that the job has to account for, oldest first.
pub(crate) fn requested_hours(job: &Job) -> impl Iterator<Item = Hour> {
    HourRange::hours_of(if job.listed.is_empty() { job.hours.as_slice() } else { &job.listed })
}

/// Joins ascending hours into as few spans as possible.
pub(crate) fn to_spans(ascending: impl IntoIterator<Item = Hour>) -> Vec<Span> {
    HourRange::spans(ascending).into_iter().map(Span::from).collect()
}

/// Lists ranges of hours for an error message.
pub(crate) fn format_ranges(ranges: &[HourRange]) -> String {
    let named: Vec<String> = ranges.iter().take(MAX_RANGES_IN_MESSAGE).map(ToString::to_string).collect();
    named.join(", ") + if ranges.len() > named.len() { " and more" } else { "" }
}

pub(crate) fn set_ended(job: &mut Job, state: JobState, error: String) {
    job.set_state(state);
    job.error = error;
    job.ended_at = now_ms();
    job.progress.get_or_insert_default().committing = false;
}

pub(crate) fn set_missing_and_failed(job: &mut Job, results: &HourResults) {
    job.missing = to_spans(results.with_outcome(Outcome::Missing).map(|(hour, _)| hour));
    job.failed = to_spans(results.failed().map(|(hour, _)| hour));
    let failures =
        results.failed().map(|(_, result)| Failure { hour: result.hour.clone(), cause: result.error.clone() });
    job.failures = failures.take(MAX_CAUSES).collect();
}

/// Reports the hours of `added_files` as loaded.
///
/// Returns the attempts among them that `results` say nothing about. There are such attempts when another process has
/// committed the same job with files of its own, and their counts are not in the report yet.
pub(crate) fn set_committed_files(job: &mut Job, results: &HourResults, added_files: &HashSet<String>) -> Vec<Attempt> {
    let mut loaded = BTreeMap::new();
    let mut uncounted = Vec::new();
    let mut type_mismatches = Vec::new();
    for path in added_files {
        let Some(attempt) = Attempt::from_data_file(path) else { continue };
        let result = results.0.get(&attempt.hour).filter(|result| result.files.iter().any(|file| file.path == *path));
        match result {
            Some(result) => type_mismatches.extend(&result.type_mismatches),
            None => uncounted.push(attempt),
        }
        loaded.insert(attempt.hour, result.and_then(|result| result.counts));
    }
    set_loaded(job, &loaded);
    job.type_mismatches.clear();
    add_type_mismatches(job, type_mismatches);
    uncounted
}

/// Adds the mismatches of more hours to the report, which has one entry for each column.
pub(crate) fn add_type_mismatches<'a>(job: &mut Job, mismatches: impl IntoIterator<Item = &'a TypeMismatch>) {
    let totals = &mut job.type_mismatches;
    for mismatch in mismatches {
        match totals.iter_mut().find(|total| total.column == mismatch.column) {
            Some(total) => {
                total.rows = total.rows.saturating_add(mismatch.rows);
                total.hours.extend_from_slice(&mismatch.hours);
            }
            None => totals.push(mismatch.clone()),
        }
    }
    totals.sort_by(|a, b| a.column.cmp(&b.column));
    for total in totals {
        total.hours.sort_by_cached_key(|hour| hour.parse::<Hour>().ok());
    }
}

/// Appends to `message`, which says that no file was found, the names that were looked for. A job from the journal of
/// an earlier release does not have them.
pub(crate) fn with_file_naming(message: String, job: &Job) -> String {
    if job.file_naming.is_empty() { message } else { format!("{message}; {}", job.file_naming) }
}

/// Reports these hours as loaded. Every other hour of the job that is neither missing nor failed counts as skipped.
pub(crate) fn set_loaded(job: &mut Job, loaded: &BTreeMap<Hour, Option<Counts>>) {
    for spans in [&mut job.missing, &mut job.failed] {
        *spans = to_spans(HourRange::hours_of(spans).filter(|hour| !loaded.contains_key(hour)));
    }
    let unavailable: HashSet<Hour> =
        HourRange::hours_of(&job.missing).chain(HourRange::hours_of(&job.failed)).collect();
    let requested = requested_hours(job);
    job.skipped = to_spans(requested.filter(|hour| !loaded.contains_key(hour) && !unavailable.contains(hour)));
    job.loaded = to_spans(loaded.keys().copied());
    let total = job.counts.insert(Counts::default());
    for counts in loaded.values().flatten() {
        *total += *counts;
    }
}
