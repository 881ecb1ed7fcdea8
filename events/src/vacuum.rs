//! Removes what a lake no longer needs: attempts that were never committed, and replaced files past their retention.
//!
//! [`ghlake_delta::vacuum`] explains why this cannot race a commit. This module adds what is particular to a lake: it
//! spares the files of unfinished jobs, and removes an attempt's result and damage files along with its data.

use std::collections::HashSet;
use std::time::Duration;

use ghlake_delta::commit::{Outcome, TableLog};
use ghlake_delta::operations::RecordVacuum;
use ghlake_delta::vacuum::Retention;
use ghlake_delta::{AsOf, Lake, Result, Snapshot, crash_point, format_time, now_ms};
use ghlake_proto::Hour;
use object_store::ObjectMeta;
use serde::Serialize;

use crate::journal;
use crate::paths::{Attempt, RAW, RECORDS};
use crate::schema::EVENTS;
use crate::table::{self, EventsFile};

#[derive(Debug, Serialize)]
pub struct VacuumReport {
    /// False if the files were only listed.
    pub deleted: bool,
    pub cutoff: String,
    /// The unfinished job because of which the cut-off is earlier than the retention asks.
    pub held_back_by: Option<String>,
    pub files: Vec<VacuumedFile>,
}

#[derive(Debug, Serialize)]
pub struct VacuumedFile {
    /// Relative to the lake.
    pub path: String,
    pub bytes: u64,
}

/// Finds the files of `tables` that have not been needed for `retention`, and deletes them if `delete` is set.
pub async fn vacuum(lake: &Lake, tables: &[String], retention: Duration, delete: bool) -> Result<VacuumReport> {
    let retention_ms = retention.as_millis().try_into().unwrap_or(i64::MAX);
    let requested_cutoff_ms = now_ms().saturating_sub(retention_ms).max(0);
    let (cutoff_ms, held_back_by) = cutoff_sparing_unfinished_jobs(lake, requested_cutoff_ms).await?;
    let mut files = Vec::new();
    for table in tables {
        let mut expired = expired_files(&table::load(lake, table, AsOf::Latest).await?, cutoff_ms).await?;
        if delete && !expired.is_empty() {
            expired = delete_expired_files(lake, table, cutoff_ms).await?;
        }
        files.extend(expired.into_iter().map(|file| VacuumedFile { path: file.location.into(), bytes: file.size }));
    }
    files.sort_by(|a, b| a.path.cmp(&b.path));
    Ok(VacuumReport { deleted: delete, cutoff: format_time(cutoff_ms), held_back_by, files })
}

/// Records the cut-off in the table's log, and then deletes what that version does not need.
async fn delete_expired_files(lake: &Lake, table: &str, cutoff_ms: i64) -> Result<Vec<ObjectMeta>> {
    let outcome = TableLog::new(lake, table).commit(&RecordVacuum::new(cutoff_ms)).await?;
    let Outcome::Committed { version, .. } = outcome else { return Ok(Vec::new()) };
    crash_point("vacuum-recorded");
    let expired = expired_files(&Snapshot::at_version(lake, table, version).await?, cutoff_ms).await?;
    lake.delete(expired.iter().map(|file| file.location.clone()).collect()).await?;
    Ok(expired)
}

/// Moves the cut-off to before everything that an unfinished job has prepared or reused. Also returns that job's id.
async fn cutoff_sparing_unfinished_jobs(lake: &Lake, mut cutoff_ms: i64) -> Result<(i64, Option<String>)> {
    let mut held_back_by = None;
    for job in journal::unfinished(lake).await? {
        // A follow job prepares nothing itself. Its rounds are jobs of their own.
        if job.follow.is_some() {
            continue;
        }
        let results = journal::accepted_results(lake, &job.id).await?;
        let files = results.iter().flat_map(|result| &result.files);
        let attempts = files.filter_map(|file| Attempt::from_data_file(&file.path));
        let earliest_ms = attempts.map(Attempt::started_ms).fold(job.submitted_at, i64::min);
        if earliest_ms < cutoff_ms {
            cutoff_ms = earliest_ms;
            held_back_by = Some(job.id);
        }
    }
    Ok((cutoff_ms, held_back_by))
}

async fn expired_files(snapshot: &Snapshot, cutoff_ms: i64) -> Result<Vec<ObjectMeta>> {
    let retention = Retention::read(snapshot, cutoff_ms).await?;
    let mut expired = retention.expired_files().await?;
    if snapshot.table() == EVENTS {
        expired.extend(expired_records(snapshot.lake(), &retention).await?);
    }
    Ok(expired)
}

/// The result and damage files of expired attempts, and abandoned temporary files outside the tables.
async fn expired_records(lake: &Lake, retention: &Retention) -> Result<Vec<ObjectMeta>> {
    // Where another engine has rewritten an hour, the records are all that is left to tell of its damage.
    let foreign_files = retention.table_files().iter().filter(|file| file.attempt().is_none());
    let rewritten_hours: HashSet<Hour> = foreign_files.filter_map(EventsFile::hour).collect();
    let is_expired = |attempt: Attempt| {
        !rewritten_hours.contains(&attempt.hour) && retention.is_expired(&attempt.data_path(), attempt.started_ms())
    };
    let mut objects = lake.list(&RECORDS.into()).await?;
    objects.extend(lake.list(&RAW.into()).await?);
    objects.retain(|object| {
        retention.is_abandoned(object) || Attempt::from_record_path(&object.location).is_some_and(is_expired)
    });
    Ok(objects)
}
