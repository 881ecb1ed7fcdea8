//! Takes the events table back to an earlier version, by a new commit.

use ghlake_delta::commit::{Outcome, TableLog};
use ghlake_delta::operations::Restore;
use ghlake_delta::{AsOf, Lake, Result, Stats};

use crate::bookkeeping::{RestoredVersion, WithBookkeeping};
use crate::contents::Contents;
use crate::schema::EVENTS;
use crate::table;

/// Gives the events table the rows and the filter of `version`. Returns the new version, or `None` if it has them already.
pub async fn restore(lake: &Lake, version: u64) -> Result<Option<u64>> {
    let snapshot = table::load(lake, EVENTS, AsOf::Version(version)).await?;
    let restored = RestoredVersion::new(version, &Contents::read(&snapshot, Stats::Skip).await?);
    let operation = WithBookkeeping { operation: Restore::to(&snapshot).await?, restored: Some(restored) };
    match TableLog::new(lake, EVENTS).commit(&operation).await? {
        Outcome::Committed { version, .. } => Ok(Some(version)),
        Outcome::Unchanged { .. } => Ok(None),
        Outcome::Conflict(conflict) => Err(conflict.into_error(EVENTS, version)),
    }
}
