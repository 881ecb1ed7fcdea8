//! A job's report, for people and as JSON.

use ghlake_proto::HourRange;
use ghlake_proto::v1::{Job, JobState, Span};
use ghlake_table::spell_time;
use serde_json::{Value, json};

use super::{counted, line, number};
use crate::failure::{Failure, Result};

/// A summary names this many spans of each kind, and this many causes. `--json` has them all.
const NAMED: usize = 12;

/// Prints how a command that ran a job has ended, and fails unless the job succeeded or was `detached`.
pub fn conclude(outcome: Result<Job>, as_json: bool, detached: bool) -> Result {
    let job = outcome.inspect_err(|failure| {
        if as_json {
            let _ = without_job(failure.message());
        }
    })?;
    let printed = if as_json { super::json(&json(&job)) } else { summary(&job) };
    match job.state() {
        state if state.is_success() || detached => printed,
        JobState::Cancelled if job.follow.is_some() => printed,
        JobState::Running => Err(Failure::failed(format!("stopped watching; job {} goes on", job.id))),
        JobState::Cancelled => {
            Err(Failure::failed("the job was cancelled; running it again reuses the hours that were prepared"))
        }
        _ => Err(Failure::failed(&job.error)),
    }
}

pub fn print(job: &Job, as_json: bool) -> Result {
    if as_json {
        return super::json(&json(job));
    }
    summary(job)?;
    if job.error.is_empty() { Ok(()) } else { line(format!("  cause    {}", job.error)) }
}

/// The JSON report of a call that failed before there was a job.
pub fn without_job(error: &str) -> Result {
    super::json(&json(&Job { state: JobState::Failed.into(), error: error.into(), ..Default::default() }))
}

pub fn json(job: &Job) -> Value {
    let (counts, progress) = (job.counts.unwrap_or_default(), job.progress.unwrap_or_default());
    let names = |spans| HourRange::hours_of(spans).map(|hour| hour.to_string()).collect::<Vec<_>>();
    let given = |text: &str| (!text.is_empty()).then(|| text.to_owned());
    let time = |ms: i64| (ms > 0).then(|| spell_time(ms));
    json!({
           "job": given(&job.id),
           "state": job.state().name(),
           "version": job.version,
           "from": job.hours.as_ref().map(|span| &span.first),
           "to": job.hours.as_ref().map(|span| &span.last),
           "source": given(&job.source),
           "submitted_at": time(job.submitted_at),
           "ended_at": time(job.ended_at),
           "rows": counts.rows,
           "duplicates": counts.duplicates,
           "repaired": counts.repaired,
           "quarantined": counts.quarantined,
           "hours": {
               "loaded": names(&job.loaded),
               "skipped": names(&job.skipped),
               "missing": names(&job.missing),
               "failed": names(&job.failed),
           },
           "failures": job.failures.iter().map(|it| json!({"hour": it.hour, "cause": it.cause})).collect::<Vec<_>>(),
           "progress": {"hours": progress.hours, "done": progress.hours_done, "reused": progress.hours_reused, "bytes": progress.bytes},
           "follows": job.follow.is_some(),
    "parent": given(&job.parent),
    "error": given(&job.error),
       })
}

fn summary(job: &Job) -> Result {
    let (counts, progress, id) = (job.counts.unwrap_or_default(), job.progress.unwrap_or_default(), &job.id);
    let seconds = job.ended_at.saturating_sub(job.submitted_at) as f64 / 1000.0;
    let version = job.version.unwrap_or_default();
    line(match job.state() {
        JobState::Running if job.follow.is_some() => {
            format!("Job {id} follows the archive, and has committed {}.", counted(counts.rows, "row"))
        }
        JobState::Cancelled if job.follow.is_some() => {
            format!("Job {id} has stopped following, after committing {}.", counted(counts.rows, "row"))
        }
        JobState::Committed => {
            format!("Committed {} as version {version} in {seconds:.1} s (job {id}).", counted(counts.rows, "row"))
        }
        JobState::Mirrored => format!("Stored the downloads in the lake's raw folder in {seconds:.1} s (job {id})."),
        JobState::Unchanged => format!("Nothing to add (job {id})."),
        JobState::Running => {
            format!("Job {id} is running: {} of {} done.", number(progress.hours_done), counted(progress.hours, "hour"))
        }
        JobState::Failed => format!("Job {id} failed, and committed nothing."),
        JobState::Cancelled => format!("Job {id} was cancelled, and committed nothing."),
        _ => format!("It is not known how job {id} has ended."),
    })?;
    for (kind, spans) in
        [("loaded", &job.loaded), ("skipped", &job.skipped), ("missing", &job.missing), ("failed", &job.failed)]
    {
        if !spans.is_empty() {
            line(format!("  {kind:<8} {}", name_spans(spans)))?;
        }
    }
    job.failures.iter().take(NAMED).try_for_each(|it| line(format!("           {}: {}", it.hour, it.cause)))?;
    if job.options.is_some_and(|it| it.keep_raw && !it.raw_only && !it.refresh) && !job.skipped.is_empty() {
        line("  raw      skipped hours are not downloaded; --raw-only stores theirs")?;
    }
    if progress.hours_reused > 0 {
        line(format!("  reused   {} that an earlier attempt had prepared", counted(progress.hours_reused, "hour")))?;
    }
    if counts.duplicates + counts.repaired + counts.quarantined > 0 {
        let (duplicates, repaired, quarantined) =
            (counted(counts.duplicates, "duplicate"), number(counts.repaired), number(counts.quarantined));
        let hint = if counts.repaired + counts.quarantined > 0 && job.version.is_some() {
            " (see `ghlake damage`)"
        } else {
            ""
        };
        line(format!("  records  {duplicates} dropped, {repaired} repaired, {quarantined} quarantined{hint}"))?;
    }
    Ok(())
}

fn name_spans(spans: &[Span]) -> String {
    let ranges: Vec<HourRange> = spans.iter().filter_map(|span| span.try_into().ok()).collect();
    let named: Vec<String> = ranges.iter().take(NAMED).map(ToString::to_string).collect();
    let more = match ranges.len() - named.len() {
        0 => String::new(),
        more => format!(" and {}", counted(more as u64, "more span")),
    };
    format!("{}: {}{more}", counted(ranges.iter().map(|range| range.count()).sum(), "hour"), named.join(", "))
}
