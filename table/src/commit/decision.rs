//! What a commit writes, as a pure function of the table and the job.

use std::collections::BTreeMap;

use ghlake_proto::v1::DataFile;
use ghlake_proto::{Hour, HourRange};

use super::{Proposal, job_txn};
use crate::LiveFile;
use crate::layout::Attempt;
use crate::log::Entry;
use crate::schema::{ARCHIVE_DATE, ARCHIVE_HOUR};

/// One version of the table, in which the job has not landed.
#[derive(Clone, Debug, Default)]
pub struct TableState {
    pub version: u64,
    pub vacuum_cutoff: i64,
    pub hours: BTreeMap<Hour, Vec<LiveFile>>,
}

#[derive(Debug)]
pub enum Decision {
    Nothing,
    /// A vacuum may remove the files of these hours at any moment, or the table has lost them since they were skipped.
    Stale(Vec<Hour>),
    /// Right for the next version and no other.
    Write(Box<Entry>),
}

pub fn decide(table: &TableState, proposal: &Proposal) -> Decision {
    let mut entry = Entry { operation: "WRITE", ..Default::default() };
    let mut added = Vec::new();
    let mut stale: Vec<Hour> = proposal.skipped.iter().copied().filter(|it| !table.hours.contains_key(it)).collect();
    for (&hour, files) in &proposal.hours {
        let live = table.hours.get(&hour).map_or(&[][..], Vec::as_slice);
        if !live.is_empty() && !proposal.replace {
            continue;
        }
        // Two jobs can share a prepared file, and an entry must not both add and remove a path.
        let is_proposed = |live: &&LiveFile| files.iter().any(|file| file.path == live.path);
        entry.removes.extend(live.iter().filter(|live| !is_proposed(live)).cloned());
        let new = files.iter().filter(|file| live.iter().all(|live| live.path != file.path));
        let new: Vec<LiveFile> = new.map(|file| to_add(hour, file)).collect();
        if new.iter().any(|file| file.modified_ms < table.vacuum_cutoff) {
            stale.push(hour);
        }
        if !new.is_empty() {
            added.push(hour);
        }
        entry.adds.extend(new);
    }
    if !stale.is_empty() {
        stale.sort();
        return Decision::Stale(stale);
    }
    if entry.adds.is_empty() && entry.removes.is_empty() {
        return Decision::Nothing;
    }
    // The number is the version itself, so that any later load tells where the job landed.
    entry.txns.push((job_txn(&proposal.job), table.version as i64 + 1));
    entry.parameters.insert("mode", if entry.removes.is_empty() { "Append" } else { "Overwrite" }.into());
    entry.parameters.insert("job", proposal.job.clone());
    if let Some(Ok(range)) = added.first().zip(added.last()).map(|(&first, &last)| HourRange::new(first, last)) {
        entry.parameters.insert("hours", range.to_string());
    }
    Decision::Write(entry.into())
}

fn to_add(hour: Hour, file: &DataFile) -> LiveFile {
    LiveFile {
        path: file.path.clone(),
        size: file.size,
        modified_ms: Attempt::of_data_file(&file.path).map_or(0, Attempt::began_ms),
        partition: vec![
            (ARCHIVE_DATE.into(), Some(hour.date().to_string())),
            (ARCHIVE_HOUR.into(), Some(hour.number().to_string())),
        ],
        stats: Some(file.stats.clone()),
    }
}
