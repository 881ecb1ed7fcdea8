//! The operation that adds a job's prepared hours to the events table, and its conflict rules.

use std::collections::BTreeMap;

use ghlake_delta::commit::{Decision, Loaded, Log, Operation, TableLog};
use ghlake_delta::{AddFile, Error, Lake, Result, Snapshot, Stats, Transaction};
use ghlake_proto::v1::DataFile;
use ghlake_proto::{Hour, HourRange};

use crate::paths::Attempt;
use crate::schema::{ARCHIVE_DATE, ARCHIVE_HOUR, EVENTS};
use crate::table::{self, EventsFile};

/// What a job wants to have in the table.
#[derive(Clone, Debug)]
pub struct Ingest {
    job: String,
    app_id: String,
    /// Whether a prepared hour replaces one that is already loaded. If not, it is left out.
    pub replace: bool,
    pub prepared: BTreeMap<Hour, Vec<DataFile>>,
    /// The hours that the job did not prepare, because the table had them when it looked.
    pub skipped: Vec<Hour>,
}

/// One version of the events table, as far as planning and committing a job need it.
#[derive(Clone, Debug, Default)]
pub struct IngestState {
    pub vacuum_cutoff_ms: i64,
    /// The loaded hours, each with its files.
    pub hours: BTreeMap<Hour, Vec<AddFile>>,
}

/// The conflict of an ingest: some hours have to be prepared again before the job can commit.
///
/// Either their files are gone, or a vacuum may delete them at any moment, or the job skipped them and the table has
/// lost them since.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StaleHours {
    pub hours: Vec<Hour>,
    /// The new attempts must not start before this time, which is the table's vacuum cut-off.
    pub not_before_ms: i64,
}

/// The application id of the `txn` action that a job's commit carries.
pub fn job_app_id(job: &str) -> String {
    format!("ghlake.job.{job}")
}

/// Loads the table as `job` sees it: either the job is already committed, or these are the hours that are loaded.
pub async fn load_state(lake: &Lake, job: &str) -> Result<Loaded<IngestState>> {
    TableLog::new(lake, EVENTS).load(&Ingest::new(job)).await
}

impl Ingest {
    /// The operation of `job`, with no hours yet.
    pub fn new(job: &str) -> Ingest {
        Ingest {
            job: job.into(),
            app_id: job_app_id(job),
            replace: false,
            prepared: BTreeMap::new(),
            skipped: Vec::new(),
        }
    }

    /// Fills in what the table's history shows about the commit.
    fn describe(&self, transaction: &mut Transaction) {
        let mode = if transaction.removes.is_empty() { "Append" } else { "Overwrite" };
        transaction.parameters.insert("mode", mode.into());
        transaction.parameters.insert("job", self.job.clone());
        let first = transaction.adds.first().and_then(AddFile::hour);
        let last = transaction.adds.last().and_then(AddFile::hour);
        if let Some((first, last)) = first.zip(last)
            && let Ok(range) = HourRange::new(first, last)
        {
            transaction.parameters.insert("hours", range.to_string());
        }
    }
}

impl Operation for Ingest {
    type State = IngestState;
    type Conflict = StaleHours;

    fn app_id(&self) -> &str {
        &self.app_id
    }

    async fn read(&self, snapshot: &Snapshot) -> Result<IngestState> {
        table::check_schema(snapshot)?;
        let (vacuum_cutoff_ms, hours) =
            futures::try_join!(snapshot.vacuum_cutoff(), table::files_by_hour(snapshot, Stats::Skip))?;
        Ok(IngestState { vacuum_cutoff_ms, hours })
    }

    fn state_without_table(&self, lake: &Lake, _: &str) -> Result<IngestState> {
        Err(Error::no_lake(lake.location()))
    }

    fn decide(&self, state: &IngestState) -> Decision<StaleHours> {
        let mut transaction = Transaction::new("WRITE");
        let mut stale: Vec<Hour> =
            self.skipped.iter().copied().filter(|hour| !state.hours.contains_key(hour)).collect();
        for (&hour, prepared) in &self.prepared {
            let loaded = state.hours.get(&hour).map_or(&[][..], Vec::as_slice);
            if !loaded.is_empty() && !self.replace {
                continue;
            }
            // Two jobs can share a prepared file, and one transaction must not both add and remove a path.
            for file in loaded {
                if prepared.iter().all(|prepared| prepared.path != file.path) {
                    transaction.removes.push(file.clone());
                }
            }
            for file in prepared {
                if loaded.iter().any(|loaded| loaded.path == file.path) {
                    continue;
                }
                let file = add_action(hour, file);
                if file.modified_ms < state.vacuum_cutoff_ms {
                    stale.push(hour);
                }
                transaction.adds.push(file);
            }
        }
        if !stale.is_empty() {
            return Decision::Conflict(StaleHours::new(stale, state));
        }
        if transaction.adds.is_empty() && transaction.removes.is_empty() {
            return Decision::Unchanged;
        }
        self.describe(&mut transaction);
        Decision::Commit(transaction.into())
    }

    fn on_missing_files(&self, state: &IngestState, missing: Vec<AddFile>) -> StaleHours {
        StaleHours::new(missing.iter().filter_map(AddFile::hour).collect(), state)
    }
}

impl StaleHours {
    fn new(mut hours: Vec<Hour>, state: &IngestState) -> StaleHours {
        hours.sort();
        hours.dedup();
        StaleHours { hours, not_before_ms: state.vacuum_cutoff_ms }
    }
}

fn add_action(hour: Hour, file: &DataFile) -> AddFile {
    AddFile {
        path: file.path.clone(),
        size: file.size,
        modified_ms: Attempt::from_data_file(&file.path).map_or(0, Attempt::started_ms),
        partition_values: vec![
            (ARCHIVE_DATE.into(), Some(hour.date().to_string())),
            (ARCHIVE_HOUR.into(), Some(hour.number().to_string())),
        ],
        stats: Some(file.stats.clone()),
    }
}
