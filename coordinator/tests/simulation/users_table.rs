//! The rows of a user's table, beside a model that takes the committed changes one after the other.

use std::collections::{BTreeMap, BTreeSet};

use crate::table::Table;

/// Each row is a key and a value.
pub type Rows = Vec<(usize, u64)>;

#[derive(Clone, Copy, Debug)]
pub enum Change {
    Append(usize, u64),
    Upsert(usize, u64),
    Overwrite(usize, u64),
    Delete(usize),
    /// Changes the metadata, and rewrites every value.
    Alter,
    Compact,
}

impl Change {
    pub fn apply(self, rows: &mut Rows) {
        match self {
            Change::Upsert(key, _) | Change::Delete(key) => rows.retain(|row| row.0 != key),
            Change::Overwrite(..) => rows.clear(),
            Change::Alter => rows.iter_mut().for_each(|row| row.1 += 1),
            Change::Append(..) | Change::Compact => {}
        }
        if let Change::Append(key, value) | Change::Upsert(key, value) | Change::Overwrite(key, value) = self {
            rows.push((key, value));
        }
    }
}

#[derive(Default)]
pub struct UsersTable {
    pub table: Table,
    /// The rows in each file, by its path.
    pub contents: BTreeMap<String, Rows>,
    /// What each attempt to commit stands for, by its application id: a prepared operation's id, and its change.
    pub attempts: BTreeMap<String, (String, Change)>,
    /// The ids of the prepared operations that are in the table.
    pub committed: BTreeSet<String>,
    model: Rows,
}

impl UsersTable {
    pub fn rows(&self) -> Rows {
        self.table.files().iter().flat_map(|file| self.contents[&file.path].clone()).collect()
    }

    /// Checks the version that the attempt with this application id has just written.
    pub fn check_commit(&mut self, app_id: &str) {
        let Some((operation, change)) = self.attempts.get(app_id) else { return };
        assert!(self.committed.insert(operation.clone()), "a prepared operation counts twice");
        change.apply(&mut self.model);
        let mut rows = self.rows();
        rows.sort_unstable();
        self.model.sort_unstable();
        assert!(rows == self.model, "the rows are not those of one change after the other");
    }
}
