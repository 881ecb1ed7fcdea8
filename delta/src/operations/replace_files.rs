//! Commits a transaction that was computed from one version of a table, if the table has not changed since.
//!
//! This is how a derived table is created and refreshed. It also suits compaction, with `data_change` set to false.
//! After a conflict, the caller computes its transaction again from the newest version.

use std::collections::{BTreeMap, BTreeSet};

use crate::add_file::AddFile;
use crate::commit::{Decision, Operation, unique_app_id};
use crate::error::Result;
use crate::lake::Lake;
use crate::metadata::Metadata;
use crate::snapshot::{Snapshot, Stats};
use crate::transaction::Transaction;

/// The parts of a table that must be the same at the commit as they were when the transaction was computed.
#[derive(Clone, Debug, PartialEq)]
pub struct Precondition {
    pub metadata: Metadata,
    /// The paths of all its files.
    pub files: BTreeSet<String>,
    /// The table's number for each application id that the transaction sets.
    pub app_transactions: BTreeMap<String, Option<i64>>,
}

impl Precondition {
    async fn read(snapshot: &Snapshot, transaction: &Transaction) -> Result<Precondition> {
        let mut app_transactions = BTreeMap::new();
        for app_id in transaction.app_transactions.keys() {
            app_transactions.insert(app_id.clone(), snapshot.app_transaction(app_id).await?);
        }
        let files = snapshot.files(Stats::Skip).await?.into_iter().map(|file| file.path).collect();
        Ok(Precondition { metadata: snapshot.metadata().clone(), files, app_transactions })
    }
}

pub struct ReplaceFiles {
    app_id: String,
    /// `None` if the table must not exist.
    expected: Option<Precondition>,
    transaction: Transaction,
}

#[derive(Default)]
pub struct ReplaceState {
    /// `None` if the table does not exist.
    pub table: Option<Precondition>,
    pub vacuum_cutoff_ms: i64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReplaceConflict {
    /// Another writer has created or changed the table.
    TableChanged,
    /// A file to add is gone, or is older than the cut-off of a vacuum that may delete it.
    FilesExpired,
}

impl ReplaceFiles {
    /// `expected` is `None` to create the table, and then `transaction` must have metadata.
    pub fn new(expected: Option<Precondition>, transaction: Transaction) -> ReplaceFiles {
        ReplaceFiles { app_id: unique_app_id(), expected, transaction }
    }

    /// The operation for a transaction that was computed from `base`, or for a table that did not exist.
    pub async fn based_on(base: Option<&Snapshot>, transaction: Transaction) -> Result<ReplaceFiles> {
        let expected = match base {
            Some(snapshot) => Some(Precondition::read(snapshot, &transaction).await?),
            None => None,
        };
        Ok(ReplaceFiles::new(expected, transaction))
    }
}

impl Operation for ReplaceFiles {
    type State = ReplaceState;
    type Conflict = ReplaceConflict;

    fn app_id(&self) -> &str {
        &self.app_id
    }

    async fn read(&self, snapshot: &Snapshot) -> Result<ReplaceState> {
        let table = Precondition::read(snapshot, &self.transaction).await?;
        Ok(ReplaceState { table: Some(table), vacuum_cutoff_ms: snapshot.vacuum_cutoff().await? })
    }

    fn state_without_table(&self, _: &Lake, _: &str) -> Result<ReplaceState> {
        Ok(ReplaceState::default())
    }

    fn decide(&self, state: &ReplaceState) -> Decision<ReplaceConflict> {
        if state.table != self.expected {
            return Decision::Conflict(ReplaceConflict::TableChanged);
        }
        if self.transaction.adds.iter().any(|file| file.modified_ms < state.vacuum_cutoff_ms) {
            return Decision::Conflict(ReplaceConflict::FilesExpired);
        }
        Decision::Commit(self.transaction.clone().into())
    }

    fn on_missing_files(&self, _: &ReplaceState, _: Vec<AddFile>) -> ReplaceConflict {
        ReplaceConflict::FilesExpired
    }
}
