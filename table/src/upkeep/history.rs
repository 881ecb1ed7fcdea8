//! The versions of a table.

use serde::Serialize;

use crate::log::read_entry;
use crate::{Lake, Result, Snapshot, spell_time, stats};

#[derive(Debug, Serialize)]
pub struct Change {
    pub version: u64,
    pub time: String,
    pub operation: String,
    pub job: Option<String>,
    /// The first and last hour that an ingest added.
    pub hours: Option<String>,
    pub files_added: usize,
    pub files_removed: usize,
    pub rows_added: u64,
}

/// The `limit` newest versions whose entries are still in the log, newest first.
pub async fn history(lake: &Lake, table: &str, limit: usize) -> Result<Vec<Change>> {
    let mut changes = Vec::new();
    for version in (0..=Snapshot::latest(lake, table).await?.version()).rev().take(limit) {
        let Some(entry) = read_entry(lake, table, version).await? else { break };
        let parameter = |name: &str| Some(entry.parameters.get(name)?.as_str()?.to_owned());
        let new = entry.adds.iter().filter(|file| file.data_change);
        changes.push(Change {
            version,
            time: spell_time(entry.written_ms),
            job: parameter("job"),
            hours: parameter("hours"),
            files_added: entry.adds.len(),
            files_removed: entry.removes.len(),
            rows_added: new.filter_map(|file| stats::rows(file.stats.as_deref()?)).sum(),
            operation: entry.operation,
        });
    }
    Ok(changes)
}
