//! The report of a follow job, which is the sum of the reports of its rounds.

use std::collections::BTreeSet;

use ghlake_proto::v1::{Job, JobState, Span};
use ghlake_proto::{Hour, HourRange};

use crate::report::{add_type_mismatches, to_spans, with_file_naming};

/// Adds a round that has ended to the follow job's report.
pub(super) fn add_round(job: &mut Job, round: &Job) {
    let (Ok(job_range), Ok(round_range)) = (job.range(), round.range()) else { return };
    job.hours = HourRange::new(job_range.first(), job_range.last().max(round_range.last())).ok().map(Span::from);

    let loaded = &hours(&job.loaded) | &hours(&round.loaded);
    let skipped = &hours(&job.skipped) | &hours(&round.skipped);
    job.skipped = to_spans(&skipped - &loaded);
    job.loaded = to_spans(loaded);

    // What this round says about an hour replaces what earlier rounds said.
    let reported = hours(&[&round.loaded[..], &round.skipped, &round.missing, &round.failed].concat());
    for (total, in_round) in [(&mut job.missing, &round.missing), (&mut job.failed, &round.failed)] {
        *total = to_spans(&(&hours(total) - &reported) | &hours(in_round));
    }
    job.failures.retain(|failure| failure.hour.parse().is_ok_and(|hour| !reported.contains(&hour)));
    job.failures.extend(round.failures.iter().cloned());

    // A follow job that asked for no filter takes the table's anew in each round.
    job.filter = round.filter.clone();
    *job.counts.get_or_insert_default() += round.counts.unwrap_or_default();
    add_type_mismatches(job, &round.type_mismatches);
    if round.state() == JobState::Committed {
        job.version = round.version;
    }
}

/// The error to show for a follow job after a round that asked for `requested`. It is empty if nothing is wrong, or if
/// the newest hours are just not published yet.
pub(super) fn current_error(job: &Job, requested: HourRange, round: &Job) -> String {
    if let Some(failure) = job.failures.first() {
        return format!("{} failed: {}", failure.hour, failure.cause);
    }
    if job.loaded.is_empty() && job.skipped.is_empty() && HourRange::hours_of(&job.missing).count() > 1 {
        return with_file_naming(format!("the source {} has had none of the hours so far", job.source), job);
    }
    let all_missing = HourRange::hours_of(&round.missing).count() as u64 == requested.count();
    if all_missing { String::new() } else { round.error.clone() }
}

fn hours(spans: &[Span]) -> BTreeSet<Hour> {
    HourRange::hours_of(spans).collect()
}
