//! The log of a simulated table, which fails in every way that S3 can.

use std::collections::HashSet;
use std::sync::{Arc, Mutex};
use std::task::Poll;
use std::time::Duration;

use ghlake_delta::commit::{Loaded, Log, Operation};
use ghlake_delta::operations::{
    CreateTable, Precondition, RecordVacuum, ReplaceFiles, ReplaceState, Restore, RestoreState,
};
use ghlake_delta::{AddFile, Error, Result, Transaction};
use ghlake_events::EventsFile;
use ghlake_events::bookkeeping::{Bookkeeping, WithBookkeeping};
use ghlake_events::contents::{Contents, HourContents};
use ghlake_events::ingest::{Ingest, IngestState};

use crate::lake::{Hidden, Lake, Put, TableName};
use crate::table::Table;

/// The application id under which the derived table records the version of its input.
pub const INPUT_VERSION: &str = "input";

/// Stands in for [`Operation::read`], which needs a real table.
pub trait Simulated: Operation {
    fn read_simulated(&self, lake: &mut Lake, table: TableName) -> Self::State;
}

impl Simulated for Ingest {
    fn read_simulated(&self, lake: &mut Lake, _: TableName) -> IngestState {
        let mut contents = Contents::default();
        contents.vacuum_cutoff_ms = lake.events.vacuum_cutoff();
        if lake.hidden != Hidden::LoadedHours {
            for (hour, files) in lake.loaded_hours() {
                contents.hours.insert(hour, HourContents { loaded_by: files[0].attempt(), files });
            }
        }
        contents.filter = lake.events.filter().filter(|_| lake.hidden != Hidden::Filter);
        let bookkeeping = bookkeeping(&lake.events, &contents);
        IngestState::new(contents, bookkeeping)
    }
}

fn bookkeeping(events: &Table, contents: &Contents) -> Bookkeeping {
    Bookkeeping::for_version(events.versions.len() as u64 - 1, events.metadata.clone().unwrap(), contents)
}

impl Simulated for WithBookkeeping<Restore> {
    fn read_simulated(&self, lake: &mut Lake, table: TableName) -> Self::State {
        let mut contents = Contents::default();
        contents.filter = lake.events.filter();
        (self.operation.read_simulated(lake, table), bookkeeping(&lake.events, &contents))
    }
}

impl Simulated for Restore {
    fn read_simulated(&self, lake: &mut Lake, name: TableName) -> RestoreState {
        let sees_cutoff = lake.hidden != Hidden::VacuumCutoffFromRestore;
        let table = lake.table(name);
        let cutoff = Some(table.vacuum_cutoff()).filter(|cutoff| *cutoff > 0 && sees_cutoff);
        let safe_from_vacuum = cutoff.map(|cutoff| table.removed_since(table.versions.len() - 1, cutoff));
        RestoreState { metadata: table.metadata.clone().unwrap(), files: table.files().to_vec(), safe_from_vacuum }
    }
}

impl Simulated for RecordVacuum {
    fn read_simulated(&self, lake: &mut Lake, table: TableName) -> i64 {
        lake.table(table).vacuum_cutoff()
    }
}

impl Simulated for ReplaceFiles {
    fn read_simulated(&self, lake: &mut Lake, name: TableName) -> ReplaceState {
        let sees_cutoff = lake.hidden != Hidden::VacuumCutoffFromDerive;
        let sees_ids = lake.hidden != Hidden::PreparedIdsFromWriters;
        let table = lake.table(name);
        let number = |id: &String| (id.clone(), table.app_transactions.get(id).copied().filter(|_| sees_ids));
        let found = precondition(table).map(|found| Precondition {
            files: found.files.filter(|_| self.depends_on_files()),
            app_transactions: self.transaction().app_transactions.keys().map(number).collect(),
            ..found
        });
        ReplaceState { table: found, vacuum_cutoff_ms: if sees_cutoff { table.vacuum_cutoff() } else { 0 } }
    }
}

impl Simulated for CreateTable {
    fn read_simulated(&self, lake: &mut Lake, table: TableName) -> bool {
        !lake.table(table).versions.is_empty()
    }
}

/// What a refresh of the derived table depends on, or `None` if the table does not exist.
pub fn precondition(table: &Table) -> Option<Precondition> {
    Some(Precondition {
        metadata: table.metadata.clone()?,
        files: Some(table.files().iter().map(|file| file.path.clone()).collect()),
        app_transactions: [(INPUT_VERSION.into(), table.app_transactions.get(INPUT_VERSION).copied())].into(),
    })
}

/// Loads a table for `operation`, without any fault.
pub fn load<O: Simulated>(lake: &mut Lake, table: TableName, operation: &O) -> Loaded<O::State> {
    match lake.table(table).committed_version(operation.app_id()) {
        Some(version) if lake.hidden != Hidden::CommittedOperations => Loaded::Committed { version },
        _ => {
            let next_version = lake.table(table).versions.len() as u64;
            Loaded::Pending { next_version, state: operation.read_simulated(lake, table) }
        }
    }
}

pub struct FaultyLog {
    lake: Arc<Mutex<Lake>>,
    table: TableName,
    /// The application id of the operation that was loaded last.
    app_id: String,
}

impl FaultyLog {
    pub fn new(lake: &Arc<Mutex<Lake>>, table: TableName) -> FaultyLog {
        FaultyLog { lake: lake.clone(), table, app_id: String::new() }
    }

    /// Anything may happen between a request and its effect, and between the effect and the response.
    async fn request<T>(&self, effect: impl FnOnce(&mut Lake) -> Result<T>) -> Result<T> {
        yield_to_simulation().await;
        let response = effect(&mut self.lake.lock().unwrap());
        yield_to_simulation().await;
        response
    }

    async fn read<T>(&self, read: impl FnOnce(&mut Lake) -> T) -> Result<T> {
        self.request(|lake| if lake.fault(0.2, "a read failed") { Err(io_error()) } else { Ok(read(lake)) }).await
    }
}

impl<O: Simulated> Log<O> for FaultyLog {
    async fn load(&mut self, operation: &O) -> Result<Loaded<O::State>> {
        self.app_id = operation.app_id().into();
        self.read(|lake| load(lake, self.table, operation)).await
    }

    fn check_rules(&self, _: &Transaction) -> Result<()> {
        Ok(())
    }

    async fn missing_files(&mut self, files: &[AddFile]) -> Result<Vec<AddFile>> {
        self.read(|lake| {
            let stored = &lake.table(self.table).stored_files;
            files.iter().filter(|file| !stored.contains_key(&file.path)).cloned().collect()
        })
        .await
    }

    async fn put_if_absent(&mut self, version: u64, transaction: &Transaction) -> Result<bool> {
        let put = Put { table: self.table, version, app_id: self.app_id.clone(), transaction: transaction.clone() };
        self.request(|lake| {
            if lake.fault(0.15, "a put was lost") {
                Err(io_error())
            } else if lake.fault(0.25, "a put was delayed") {
                lake.late_puts.push(put);
                Err(io_error())
            } else if !lake.put(&put) {
                lake.happened.insert("a put lost a race");
                Ok(false)
            } else if lake.fault(0.25, "a put was written and reported an error") {
                Err(io_error())
            } else {
                Ok(!lake.fault(0.25, "a put was written and reported a conflict"))
            }
        })
        .await
    }

    async fn files_added_by(&mut self, version: u64) -> Result<Option<HashSet<String>>> {
        self.read(|lake| Some(lake.table(self.table).versions[version as usize].added.clone())).await
    }

    async fn sleep(&mut self, _: Duration) {}

    fn failed_puts_can_arrive_late(&self) -> bool {
        true
    }
}

fn io_error() -> Error {
    Error::Io { action: "reach the lake".into(), cause: "it is simulated".into() }
}

/// Hands control back to the simulation once.
async fn yield_to_simulation() {
    let mut yielded = false;
    std::future::poll_fn(|_| if std::mem::replace(&mut yielded, true) { Poll::Ready(()) } else { Poll::Pending }).await
}
