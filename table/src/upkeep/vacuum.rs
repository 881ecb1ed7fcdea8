//! Removing the files that nothing needs: lost attempts, and replaced files past their retention.
//!
//! The cut-off time goes into the log first, and what to delete is decided on that very version. A
//! commit before it has made its files live; a commit after it sees the cut-off and adds nothing older.

use std::collections::HashSet;
use std::time::Duration;

use object_store::ObjectMeta;
use object_store::path::Path;
use serde::Serialize;

use crate::layout::{self, Attempt, OWN, RAW};
use crate::log::{Entry, read_entry, transact};
use crate::schema::EVENTS;
use crate::snapshot::VACUUM_TXN;
use crate::{Lake, LiveFile, Result, Snapshot, crash_point, journal, now_ms, spell_time};

#[derive(Debug, Serialize)]
pub struct Vacuumed {
    pub deleted: bool,
    pub cutoff: String,
    /// The unfinished job for whose sake the cut-off is earlier than the retention asks.
    pub held_back_by: Option<String>,
    pub files: Vec<Garbage>,
}

#[derive(Debug, Serialize)]
pub struct Garbage {
    /// Relative to the lake.
    pub path: String,
    pub bytes: u64,
}

/// Finds the files of `tables` that have been useless for `retention`, and removes them if `delete`.
pub async fn vacuum(lake: &Lake, tables: &[String], retention: Duration, delete: bool) -> Result<Vacuumed> {
    let wanted = now_ms().saturating_sub(retention.as_millis().try_into().unwrap_or(i64::MAX)).max(0);
    let (cutoff, held_back_by) = spare_running_jobs(lake, wanted).await?;
    let mut files = Vec::new();
    for table in tables {
        let mut garbage = find(&Snapshot::latest(lake, table).await?, cutoff).await?;
        if delete && !garbage.is_empty() {
            let version = transact(lake, table, |snapshot| record(snapshot, cutoff)).await?.unwrap_or_default();
            crash_point("vacuum-recorded");
            garbage = find(&Snapshot::at(lake, table, version).await?, cutoff).await?;
            lake.delete(garbage.iter().map(|file| file.location.clone()).collect()).await?;
        }
        files.extend(garbage.into_iter().map(|file| Garbage { path: file.location.to_string(), bytes: file.size }));
    }
    files.sort_by(|a, b| a.path.cmp(&b.path));
    Ok(Vacuumed { deleted: delete, cutoff: spell_time(cutoff), held_back_by, files })
}

/// Moves the cut-off before all that an unfinished job has prepared or taken over.
async fn spare_running_jobs(lake: &Lake, wanted: i64) -> Result<(i64, Option<String>)> {
    let mut earliest = (wanted, None);
    for job in journal::unfinished(lake).await?.into_iter().filter(|job| job.follow.is_none()) {
        let results = journal::results(lake, &job.id).await?;
        let attempts = results.iter().flat_map(|it| &it.files).filter_map(|file| Attempt::of_data_file(&file.path));
        let began = attempts.map(Attempt::began_ms).fold(job.submitted_at, i64::min);
        if began < earliest.0 {
            earliest = (began, Some(job.id));
        }
    }
    Ok(earliest)
}

async fn record(snapshot: Snapshot, cutoff: i64) -> Result<Option<Entry>> {
    // An earlier vacuum may still be deleting, so the recorded time never goes back.
    let recorded = cutoff.max(snapshot.vacuum_cutoff().await?);
    let parameters = [("cutoff", spell_time(cutoff))].into();
    Ok(Some(Entry { operation: "VACUUM", parameters, txns: vec![(VACUUM_TXN.into(), recorded)], ..Default::default() }))
}

async fn find(snapshot: &Snapshot, cutoff: i64) -> Result<Vec<ObjectMeta>> {
    let (lake, table) = (snapshot.lake(), snapshot.table());
    let mut needed = replaced_since(snapshot, cutoff).await?;
    // Another engine has rewritten these hours, and their records are all that is left of their damage.
    let mut rewritten = HashSet::new();
    for file in snapshot.files(false).await? {
        rewritten.extend(file.hour().filter(|_| file.attempt().is_none()));
        needed.insert(file.location(table)?);
    }
    let unneeded = |path: &Path, began: i64| began < cutoff && !needed.contains(path);
    let modified = |file: &ObjectMeta| file.last_modified.timestamp_millis();
    let abandoned = |file: &ObjectMeta| is_staged(&file.location) && modified(file) < cutoff;

    let mut garbage = lake.list(&table.into()).await?;
    garbage.retain(|file| {
        // By Delta's convention, such names are not the table's data: its log, and whatever people keep there.
        let mut parts = file.location.parts().skip(table.split('/').count());
        let data = file.location.extension() == Some("parquet") && !parts.any(|it| it.as_ref().starts_with(['_', '.']));
        abandoned(file) || data && unneeded(&file.location, named_time(&file.location).unwrap_or(modified(file)))
    });
    if table == EVENTS {
        let lost =
            |attempt: Attempt| !rewritten.contains(&attempt.hour) && unneeded(&attempt.data_path(), attempt.began_ms());
        let records = lake.list(&OWN.into()).await?.into_iter().chain(lake.list(&RAW.into()).await?);
        garbage.extend(records.filter(|file| abandoned(file) || Attempt::of_record(&file.location).is_some_and(lost)));
    }
    Ok(garbage)
}

/// The files that left the table at `cutoff` or later: a reader or a restore may want them.
pub(super) async fn replaced_since(snapshot: &Snapshot, cutoff: i64) -> Result<HashSet<Path>> {
    let mut replaced = HashSet::new();
    for version in (0..=snapshot.version()).rev() {
        let entry = read_entry(snapshot.lake(), snapshot.table(), version).await?;
        let Some(entry) = entry.filter(|entry| entry.written_ms >= cutoff) else { break };
        for removed in entry.removes {
            replaced.insert(LiveFile { path: removed.path, ..Default::default() }.location(snapshot.table())?);
        }
    }
    Ok(replaced)
}

/// The time in the name of a data file that ghlake wrote.
fn named_time(path: &Path) -> Option<i64> {
    layout::id_time(path.filename()?.strip_suffix(".parquet")?.parse().ok()?)
}

fn is_staged(path: &Path) -> bool {
    path.filename().is_some_and(|name| name.starts_with('.') && name.ends_with(".tmp"))
}
