//! The operations other than ingest, which run beside the jobs: restore, vacuum, derive and creating a table.

use std::sync::{Arc, Mutex};

use futures::FutureExt;
use futures::future::BoxFuture;
use ghlake_delta::commit::{Outcome, commit};
use ghlake_delta::operations::{CreateTable, RecordVacuum, ReplaceFiles, Restore};
use ghlake_delta::{AddFile, Error, Metadata, Transaction};
use ghlake_events::bookkeeping::{RestoredVersion, WithBookkeeping};
use ghlake_events::contents::Contents;
use ghlake_events::schema::table_schema;

use crate::lake::{Lake, TableName};
use crate::log::{FaultyLog, INPUT_VERSION, Simulated, precondition};

/// What an operation told its caller.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Reported {
    Committed(u64),
    /// It was unnecessary, or had a conflict.
    NotCommitted,
    Failed,
    Unknown,
}

#[derive(Clone, Copy)]
enum Kind {
    Restore,
    Vacuum { cutoff_ms: i64 },
    Derive,
    Create,
}

struct Task {
    kind: Kind,
    table: TableName,
    app_id: String,
    running: Option<BoxFuture<'static, Reported>>,
    /// `None` while it runs, and if its process was killed.
    reported: Option<Reported>,
}

pub struct Maintenance {
    lake: Arc<Mutex<Lake>>,
    tasks: Vec<Task>,
}

impl Maintenance {
    pub fn new(lake: &Arc<Mutex<Lake>>) -> Maintenance {
        Maintenance { lake: lake.clone(), tasks: Vec::new() }
    }

    pub fn is_idle(&self) -> bool {
        self.tasks.iter().all(|task| task.running.is_none())
    }

    /// Starts operations at random, and kills some.
    pub fn inject_faults(&mut self) {
        let shared_lake = self.lake.clone();
        let mut lake = shared_lake.lock().unwrap();
        for table in [TableName::Events, TableName::Derived] {
            if !lake.table(table).versions.is_empty() && lake.fault(0.007, "a vacuum began") {
                // Half of the vacuums have no retention, and none spares a running job.
                let cutoff_ms = (lake.now_ms - (lake.pick(2) * lake.pick(150)) as i64).max(1);
                self.start(Kind::Vacuum { cutoff_ms }, table, RecordVacuum::new(cutoff_ms));
            }
        }
        if lake.fault(0.008, "a restore began") {
            let versions = lake.events.versions.len();
            let version = lake.pick(versions);
            let operation = Restore::new(version as u64, lake.events.versions[version].files.clone());
            let mut contents = Contents::default();
            contents.filter = lake.events.versions[version].filter.clone();
            let restored = Some(RestoredVersion::new(version as u64, &contents));
            self.start(Kind::Restore, TableName::Events, WithBookkeeping { operation, restored });
        }
        if lake.fault(0.012, "a derive began") {
            let operation = prepare_derive(&mut lake);
            self.start(Kind::Derive, TableName::Derived, operation);
        }
        if lake.fault(0.003, "a table's creation began") {
            self.start(Kind::Create, TableName::Derived, CreateTable::new(Metadata::new(table_schema(), Vec::new())));
        }
        let index = lake.pick(self.tasks.len());
        if let Some(task) = self.tasks.get_mut(index).filter(|task| task.running.is_some())
            && lake.fault(0.005, "a maintenance command was killed")
        {
            task.running = None;
        }
    }

    fn start(&mut self, kind: Kind, table: TableName, operation: impl Simulated + Send + 'static) {
        let mut log = FaultyLog::new(&self.lake, table);
        let app_id = operation.app_id().into();
        let running = async move {
            match commit(&mut log, &operation).await {
                Ok(Outcome::Committed { version, .. }) => Reported::Committed(version),
                Ok(Outcome::Unchanged { .. } | Outcome::Conflict(_)) => Reported::NotCommitted,
                Err(Error::CommitUnknown(_)) => Reported::Unknown,
                Err(_) => Reported::Failed,
            }
        };
        self.tasks.push(Task { kind, table, app_id, running: Some(running.boxed()), reported: None });
    }

    /// Lets one running operation take one step.
    pub fn step(&mut self) {
        let mut running: Vec<&mut Task> = self.tasks.iter_mut().filter(|task| task.running.is_some()).collect();
        let index = self.lake.lock().unwrap().pick(running.len());
        let Some(task) = running.get_mut(index) else { return };
        let Some(reported) = task.running.as_mut().and_then(FutureExt::now_or_never) else { return };
        task.running = None;
        task.reported = Some(reported);

        let mut lake = self.lake.lock().unwrap();
        if let (Kind::Vacuum { cutoff_ms }, Reported::Committed(version)) = (task.kind, reported) {
            lake.table(task.table).pick_files_to_delete(version as usize, cutoff_ms);
        }
        lake.happened.insert(match (task.kind, reported) {
            (Kind::Restore, Reported::Committed(_)) => "a restore was committed",
            (Kind::Restore, Reported::Unknown) => "a restore ended as unknown",
            (Kind::Vacuum { .. }, Reported::Committed(_)) => "a vacuum was committed",
            (Kind::Vacuum { .. }, Reported::Unknown) => "a vacuum ended as unknown",
            (Kind::Derive, Reported::Committed(0)) => "a derive created its table",
            (Kind::Derive, Reported::Committed(_)) => "a derive was committed",
            (Kind::Derive, Reported::NotCommitted) => "a derive had a conflict",
            (Kind::Derive, Reported::Unknown) => "a derive ended as unknown",
            (Kind::Create, Reported::Committed(_)) => "a table was created",
            (_, Reported::Failed) => "a maintenance command failed",
            _ => "a maintenance command ended",
        });
    }

    /// Checks that every operation told the truth. Call it when no put is on its way any more.
    pub fn check_reports(&self) {
        let mut lake = self.lake.lock().unwrap();
        for task in &self.tasks {
            let expected = match task.reported {
                Some(Reported::Committed(version)) => Some(version),
                Some(Reported::NotCommitted | Reported::Failed) => None,
                Some(Reported::Unknown) | None => continue,
            };
            let actual = lake.table(task.table).committed_version(&task.app_id);
            assert!(actual == expected, "{:?} was reported, but the table says {actual:?}", task.reported);
        }
    }
}

/// Writes one file with the derived table's new rows, and returns the operation that swaps it for the old one.
fn prepare_derive(lake: &mut Lake) -> ReplaceFiles {
    let input_version = lake.events.versions.len() as i64;
    let table = &mut lake.derived;
    // At most one derive starts in a step, so the time makes the name unique.
    let file = AddFile { path: format!("{}.parquet", lake.now_ms), modified_ms: lake.now_ms, ..Default::default() };
    table.stored_files.insert(file.path.clone(), file.modified_ms);
    let transaction = Transaction {
        metadata: table.metadata.is_none().then(|| Metadata::new(table_schema(), Vec::new())),
        app_transactions: [(INPUT_VERSION.into(), input_version)].into(),
        adds: vec![file],
        removes: table.files().to_vec(),
        ..Transaction::new("DERIVE")
    };
    ReplaceFiles::new(precondition(table), transaction)
}
