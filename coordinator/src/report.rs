//! Fills in a job's report: which of its hours were loaded, skipped, missing or failed, and how it ended.

use std::collections::{BTreeMap, HashSet};

use ghlake_delta::now_ms;
use ghlake_events::paths::Attempt;
use ghlake_proto::v1::{Counts, Failure, HourResult, Job, JobState, Outcome, Span};
use ghlake_proto::{Hour, HourRange};

/// A report gives the causes of at most this many failed hours.
const MAX_CAUSES: usize = 1000;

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

/// Joins ascending hours into as few spans as possible.
pub(crate) fn to_spans(ascending: impl IntoIterator<Item = Hour>) -> Vec<Span> {
    HourRange::spans(ascending).into_iter().map(Span::from).collect()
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
    for path in added_files {
        let Some(attempt) = Attempt::from_data_file(path) else { continue };
        let result = results.0.get(&attempt.hour).filter(|result| result.files.iter().any(|file| file.path == *path));
        if result.is_none() {
            uncounted.push(attempt);
        }
        loaded.insert(attempt.hour, result.and_then(|result| result.counts));
    }
    set_loaded(job, &loaded);
    uncounted
}

/// Reports these hours as loaded. Every other hour of the job that is neither missing nor failed counts as skipped.
pub(crate) fn set_loaded(job: &mut Job, loaded: &BTreeMap<Hour, Option<Counts>>) {
    for spans in [&mut job.missing, &mut job.failed] {
        *spans = to_spans(HourRange::hours_of(spans).filter(|hour| !loaded.contains_key(hour)));
    }
    let unavailable: HashSet<Hour> =
        HourRange::hours_of(&job.missing).chain(HourRange::hours_of(&job.failed)).collect();
    let requested = HourRange::hours_of(job.hours.as_slice());
    job.skipped = to_spans(requested.filter(|hour| !loaded.contains_key(hour) && !unavailable.contains(hour)));
    job.loaded = to_spans(loaded.keys().copied());
    let total = job.counts.insert(Counts::default());
    for counts in loaded.values().flatten() {
        *total += *counts;
    }
}
