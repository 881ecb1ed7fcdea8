//! Which hours one version of the events table has loaded, and from which attempts.
//!
//! The name of a data file says which attempt wrote it. But another engine can replace that file: it can compact it,
//! delete some of its rows, or delete them all. The hour is still loaded then, and must not be loaded again. Another
//! engine can also append rows to an hour that was never loaded, and that hour is still not loaded.
//!
//! To tell these cases apart, ghlake reads the log entries that others have written since its own last commit, and
//! finds the attempts whose files they removed. Its next commit stores these attempts as `txn` actions, so that the
//! knowledge survives log clean-up. A table that only ghlake writes to needs no such actions, and no extra reads.

use std::collections::{BTreeMap, BTreeSet};

use futures::{StreamExt, TryStreamExt, stream};
use ghlake_delta::log::{FileAction, LogEntry, read_entry};
use ghlake_delta::{AddFile, CONCURRENT_REQUESTS, Result, Snapshot, Stats, VACUUM_APP_ID};
use ghlake_proto::Hour;

use crate::paths::{Attempt, parse_hour};
use crate::results;
use crate::schema::{ARCHIVE_DATE, ARCHIVE_HOUR, EVENTS};
use crate::table::EventsFile;

/// The `txn` action whose number is the version up to which the log has been examined.
pub(crate) const EXAMINED_APP_ID: &str = "ghlake.hours";
/// Followed by an attempt, this is the id of a `txn` action. Its number is above 0 while that attempt's rows are in
/// files that another engine wrote, and 0 once the hour has been replaced or restored.
pub(crate) const REWRITTEN_APP_ID_PREFIX: &str = "ghlake.rewritten.";

/// What the table has in the partition of one hour.
#[derive(Clone, Debug, Default)]
pub struct HourContents {
    /// Empty if another engine has deleted all rows of a loaded hour.
    pub files: Vec<AddFile>,
    /// The attempt that loaded the hour. `None` if the hour is not loaded, and has only rows that another engine added.
    pub loaded_by: Option<Attempt>,
}

impl HourContents {
    /// Whether another engine has added, removed or rewritten any of the hour's files.
    pub fn is_modified(&self) -> bool {
        !matches!(&self.files[..], [file] if file.attempt().is_some())
    }

    /// The number of rows, if the statistics of all files give it.
    pub fn rows(&self) -> Option<u64> {
        self.files.iter().map(AddFile::rows).sum()
    }
}

/// The contents of one version of the events table.
#[derive(Clone, Debug, Default)]
pub struct Contents {
    /// Every hour that is loaded or has a file.
    pub hours: BTreeMap<Hour, HourContents>,
    pub vacuum_cutoff_ms: i64,
    /// Every attempt that has a `txn` action, and whether that action says that its rows are in the table.
    pub(crate) recorded_attempts: BTreeMap<Attempt, bool>,
}

impl Contents {
    pub async fn read(snapshot: &Snapshot, stats: Stats) -> Result<Contents> {
        let (files, app_transactions) = futures::try_join!(snapshot.files(stats), snapshot.app_transactions())?;
        let mut contents = Contents {
            hours: group_by_hour(files),
            vacuum_cutoff_ms: app_transactions.get(VACUUM_APP_ID).copied().unwrap_or_default(),
            recorded_attempts: app_transactions.iter().filter_map(parse_record).collect(),
        };
        let recorded = contents.recorded_attempts.iter().filter(|(_, is_current)| **is_current);
        let mut rewrites = Rewrites {
            attempts: recorded.map(|(attempt, _)| (attempt.hour, *attempt)).collect(),
            ..Default::default()
        };
        let first_unexamined = app_transactions.get(EXAMINED_APP_ID).map_or(1, |version| *version as u64 + 1);
        rewrites.replay_log(snapshot, first_unexamined).await?;

        for (&hour, &attempt) in &rewrites.attempts {
            contents.hours.entry(hour).or_default().loaded_by.get_or_insert(attempt);
        }
        let uncertain = contents.hours.iter_mut().filter(|(hour, hour_contents)| {
            hour_contents.loaded_by.is_none() && (rewrites.log_has_gap || rewrites.restored_hours.contains(hour))
        });
        let lookups: Vec<_> = uncertain.map(|(hour, contents)| infer_attempt(snapshot, *hour, contents)).collect();
        stream::iter(lookups).buffered(CONCURRENT_REQUESTS).try_collect::<()>().await?;
        Ok(contents)
    }

    /// The attempt that loaded `hour`, or `None` if the hour is not loaded.
    pub fn loaded_by(&self, hour: Hour) -> Option<Attempt> {
        self.hours.get(&hour)?.loaded_by
    }

    pub fn is_loaded(&self, hour: Hour) -> bool {
        self.loaded_by(hour).is_some()
    }

    /// The files in the partition of `hour`, whoever wrote them.
    pub fn files_of(&self, hour: Hour) -> &[AddFile] {
        self.hours.get(&hour).map_or(&[], |contents| &contents.files)
    }

    /// The attempts that loaded an hour and whose own file is no longer in the table.
    pub(crate) fn rewritten_attempts(&self) -> BTreeSet<Attempt> {
        let lacks_own_file = |contents: &&HourContents| contents.files.iter().all(|file| file.attempt().is_none());
        self.hours.values().filter(lacks_own_file).filter_map(|contents| contents.loaded_by).collect()
    }
}

fn group_by_hour(files: Vec<AddFile>) -> BTreeMap<Hour, HourContents> {
    let mut hours: BTreeMap<Hour, HourContents> = BTreeMap::new();
    for file in files {
        let Some(hour) = file.hour() else { continue };
        // Nearly every hour has one file, and there can be 140,000 hours.
        let contents =
            hours.entry(hour).or_insert_with(|| HourContents { files: Vec::with_capacity(1), loaded_by: None });
        contents.loaded_by = contents.loaded_by.max(file.attempt());
        contents.files.push(file);
    }
    hours
}

fn parse_record((app_id, number): (&String, &i64)) -> Option<(Attempt, bool)> {
    Some((Attempt::from_name(app_id.strip_prefix(REWRITTEN_APP_ID_PREFIX)?)?, *number > 0))
}

/// What the log says about the attempts whose files have been removed without being replaced by another attempt's.
#[derive(Default)]
struct Rewrites {
    attempts: BTreeMap<Hour, Attempt>,
    /// The hours whose files another writer has restored. The log does not say which attempt those files came from.
    restored_hours: BTreeSet<Hour>,
    /// Whether log clean-up has removed entries that ghlake never examined.
    log_has_gap: bool,
}

impl Rewrites {
    async fn replay_log(&mut self, snapshot: &Snapshot, first_version: u64) -> Result<()> {
        let read = |version| read_entry(snapshot.lake(), EVENTS, version);
        let mut entries = stream::iter(first_version..=snapshot.version()).map(read).buffered(CONCURRENT_REQUESTS);
        while let Some(entry) = entries.try_next().await? {
            match entry {
                Some(entry) => self.apply(&entry),
                None => self.log_has_gap = true,
            }
        }
        Ok(())
    }

    fn apply(&mut self, entry: &LogEntry) {
        if entry.operation == "RESTORE" {
            for hour in entry.removes.iter().chain(&entry.adds).filter_map(hour_of_action) {
                self.attempts.remove(&hour);
                self.restored_hours.insert(hour);
            }
            return;
        }
        for attempt in entry.removes.iter().filter_map(|file| Attempt::from_data_file(&file.path)) {
            self.attempts.insert(attempt.hour, attempt);
        }
        for attempt in entry.adds.iter().filter_map(|file| Attempt::from_data_file(&file.path)) {
            self.attempts.remove(&attempt.hour);
        }
    }
}

/// A `remove` action need not have partition values, but engines put them into the path too.
fn hour_of_action(file: &FileAction) -> Option<Hour> {
    let value = |column: &str| {
        let in_action = file.partition_values.as_ref().and_then(|values| values.get(column)?.as_deref());
        in_action.or_else(|| file.path.split('/').find_map(|folder| folder.strip_prefix(column)?.strip_prefix('=')))
    };
    parse_hour(value(ARCHIVE_DATE)?, value(ARCHIVE_HOUR)?)
}

/// Where the log cannot tell, an hour that has only another engine's files counts as loaded by the newest attempt that
/// stored a result before those files were written. If there is none, the rows cannot have come from ghlake.
async fn infer_attempt(snapshot: &Snapshot, hour: Hour, contents: &mut HourContents) -> Result<()> {
    let written_ms = contents.files.iter().map(|file| file.modified_ms).max().unwrap_or_default();
    let attempts = results::attempts(snapshot.lake(), hour).await?;
    contents.loaded_by = attempts.into_iter().find(|attempt| attempt.started_ms() <= written_ms);
    Ok(())
}
