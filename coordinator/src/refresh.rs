//! Keeps a refresh from undoing another engine's changes to an hour whose source has not really changed.
//!
//! A worker converts an hour again when its ETag is new, or when the source has none. Copying or touching a file is
//! enough for that. Replacing the hour is harmless unless somebody has deleted rows from it or added rows to it.

use ghlake_delta::commit::Loaded;
use ghlake_delta::{Lake, Result};
use ghlake_events::{ingest, results};
use ghlake_proto::v1::{HourResult, Outcome};

/// Marks a prepared hour as unchanged if another engine has modified it and its source has the same content as before.
pub(crate) async fn keep_modified_hours(lake: &Lake, job: &str, results: &mut [HourResult]) -> Result<()> {
    if results.iter().all(|result| result.outcome() != Outcome::Prepared) {
        return Ok(());
    }
    let Loaded::Pending { state, .. } = ingest::load_state(lake, job).await? else { return Ok(()) };
    for result in results.iter_mut().filter(|result| result.outcome() == Outcome::Prepared) {
        let contents = result.hour.parse().ok().and_then(|hour| state.contents.hours.get(&hour));
        let Some(loaded_by) =
            contents.filter(|contents| contents.is_modified()).and_then(|contents| contents.loaded_by)
        else {
            continue;
        };
        let hour = loaded_by.hour;
        match results::load(lake, loaded_by).await? {
            Some(loaded) if !has_same_content(&loaded, result) => {
                tracing::warn!(
                    job,
                    "the source of {hour} has changed; replacing it undoes another engine's changes to it"
                );
                continue;
            }
            Some(_) => {}
            None => tracing::warn!(
                job,
                "{hour} is left as it is: another engine has changed it, and what it was loaded from is not known"
            ),
        }
        *result = HourResult { hour: result.hour.clone(), outcome: Outcome::Unchanged.into(), ..Default::default() };
    }
    Ok(())
}

/// Results hold no hash of the source, so this compares what they do hold: its size before and after decompression,
/// and the number of its records.
fn has_same_content(a: &HourResult, b: &HourResult) -> bool {
    let summary = |result: &HourResult| {
        let sizes = result.origin.as_ref().map(|origin| (origin.bytes, origin.inflated_bytes));
        (sizes, result.counts.map(|counts| counts.records))
    };
    summary(a) == summary(b)
}
