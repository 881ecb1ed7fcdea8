//! Selects the files that lie in a scan's range of hours, and that are new since the version it names.

use std::collections::HashSet;
use std::ops::Range;

use ghlake_delta::Snapshot;
use ghlake_delta::log::read_entry;
use ghlake_events::EventsFile;
use ghlake_events::schema::EVENTS;
use ghlake_proto::{HourRange, Scan};

use crate::error::{Error, Result};
use crate::split::FileSplit;
use crate::table::Table;

/// The splits in `byte_range` of the table that the scan's `from`, `to` and `since_version` leave.
pub(super) async fn select_splits(table: &Table, scan: &Scan, byte_range: Range<u64>) -> Result<Vec<FileSplit>> {
    let hours = hour_range(scan)?;
    let needs_events = hours.is_some() || scan.ordered || scan.keys.is_some() || scan.rows.is_some();
    if needs_events && table.name() != EVENTS {
        return Err(Error::Invalid(format!("from, to, ordered, keys and rows are for the table `{EVENTS}` only")));
    }
    let mut splits = table.splits(byte_range);
    if let Some(hours) = hours {
        splits.retain(|split| table.file(split).hour().is_some_and(|hour| hours.contains(hour)));
    }
    if let Some(since_version) = scan.since_version {
        let added = paths_added_since(&table.snapshot, since_version).await?;
        splits.retain(|split| added.contains(&table.file(split).path));
    }
    Ok(splits)
}

/// The hours between the scan's `from` and `to`, or `None` if it has neither.
fn hour_range(scan: &Scan) -> Result<Option<HourRange>> {
    if scan.from.is_none() && scan.to.is_none() {
        return Ok(None);
    }
    let from = scan.from.as_deref().unwrap_or("0000");
    let to = scan.to.as_deref().unwrap_or("9999");
    Ok(Some(HourRange::parse(from, Some(to))?))
}

/// The paths of the files that were added after `since_version` to partitions that have got new rows since then.
///
/// So a file that another engine has only rewritten counts if new rows may have moved into it.
async fn paths_added_since(snapshot: &Snapshot, since_version: u64) -> Result<HashSet<String>> {
    if since_version > snapshot.version() {
        let message = format!("since_version {since_version} is after the version read, {}", snapshot.version());
        return Err(Error::Invalid(message));
    }
    let mut adds = Vec::new();
    for version in since_version + 1..=snapshot.version() {
        let Some(entry) = read_entry(snapshot.lake(), snapshot.table(), version).await? else {
            return Err(Error::NotFound(format!("what version {version} changed has been cleaned out of the log")));
        };
        adds.extend(entry.adds);
    }
    let changed_partitions: HashSet<_> =
        adds.iter().filter(|add| add.data_change).map(|add| &add.partition_values).collect();
    let in_changed_partitions = adds.iter().filter(|add| changed_partitions.contains(&add.partition_values));
    Ok(in_changed_partitions.map(|add| add.path.clone()).collect())
}
