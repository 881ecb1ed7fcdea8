//! A lake in memory, with the events, a derived table and a user's table, and the source of all randomness in a run.

use std::collections::{BTreeMap, BTreeSet};

use ghlake_delta::{AddFile, Metadata, Transaction};
use ghlake_events::schema::table_schema;
use ghlake_events::{EventsFile, filter};
use ghlake_proto::Hour;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::table::Table;
use crate::users_table::UsersTable;

/// Something that the log hides from the operations, which disables one of their checks. The simulation must notice.
#[derive(Clone, Copy, PartialEq)]
pub enum Hidden {
    Nothing,
    LoadedHours,
    Filter,
    CommittedOperations,
    VacuumCutoffFromRestore,
    VacuumCutoffFromDerive,
    FilesFromWriters,
    PreparedIdsFromWriters,
}

#[derive(Clone, Copy, PartialEq)]
pub enum TableName {
    Events,
    Derived,
    Users,
}

#[derive(Clone)]
pub struct Put {
    pub table: TableName,
    pub version: u64,
    pub app_id: String,
    pub transaction: Transaction,
}

pub struct Lake {
    pub rng: SmallRng,
    pub hidden: Hidden,
    pub faults_enabled: bool,
    /// The kinds of fault and outcome that this run has had.
    pub happened: BTreeSet<&'static str>,
    pub now_ms: i64,
    pub events: Table,
    pub derived: Table,
    pub users: UsersTable,
    /// The hours that must all be in the table when a job is committed, by the job's application id.
    pub required_hours: BTreeMap<String, Vec<Hour>>,
    /// The id of the filter under which each file was prepared, by the file's path.
    pub file_filters: BTreeMap<String, String>,
    /// The hours that a restore has taken out of the table.
    pub hours_removed_by_restore: BTreeSet<Hour>,
    /// Puts that have reported an error, and are still on their way to the store.
    pub late_puts: Vec<Put>,
}

impl Lake {
    pub fn new(seed: u64, hidden: Hidden) -> Lake {
        let mut lake = Lake {
            rng: SmallRng::seed_from_u64(seed),
            hidden,
            faults_enabled: true,
            happened: BTreeSet::new(),
            now_ms: 1,
            events: Table::default(),
            derived: Table::default(),
            users: UsersTable::default(),
            required_hours: BTreeMap::new(),
            file_filters: BTreeMap::new(),
            hours_removed_by_restore: BTreeSet::new(),
            late_puts: Vec::new(),
        };
        let mut create = Transaction::new("CREATE TABLE");
        create.metadata = Some(Metadata::new(table_schema(), Vec::new()));
        create.app_transactions.insert("create".into(), 0);
        lake.events.append("create", &create, 0);
        lake
    }

    pub fn table(&mut self, name: TableName) -> &mut Table {
        match name {
            TableName::Events => &mut self.events,
            TableName::Derived => &mut self.derived,
            TableName::Users => &mut self.users.table,
        }
    }

    /// A random number below `limit`, or 0 if `limit` is 0.
    pub fn pick(&mut self, limit: usize) -> usize {
        self.rng.random_range(0..limit.max(1))
    }

    /// Decides whether a fault happens now, and records it if so.
    pub fn fault(&mut self, probability: f64, name: &'static str) -> bool {
        let happens = self.faults_enabled && self.rng.random_bool(probability);
        self.happened.extend(happens.then_some(name));
        happens
    }

    /// The hours of the events table, each with its files.
    pub fn loaded_hours(&self) -> BTreeMap<Hour, Vec<AddFile>> {
        let mut hours = BTreeMap::new();
        for file in self.events.files() {
            let hour = file.attempt().unwrap().hour;
            assert!(hours.insert(hour, vec![file.clone()]).is_none(), "{hour} is in the table twice");
        }
        hours
    }

    /// Put-if-absent. It checks the guarantees as any reader of the new version would see them.
    pub fn put(&mut self, put: &Put) -> bool {
        let now_ms = self.now_ms;
        let table = self.table(put.table);
        if put.version != table.versions.len() as u64 {
            return false;
        }
        table.append(&put.app_id, &put.transaction, now_ms);
        match put.table {
            TableName::Events => self.check_events(put),
            TableName::Derived => assert!(self.derived.files().len() <= 1, "the derived table has its rows twice"),
            TableName::Users => self.users.check_commit(&put.app_id),
        }
        true
    }

    fn check_events(&mut self, put: &Put) {
        let loaded = self.loaded_hours();
        self.check_filter(put);
        let removed_hours = put.transaction.removes.iter().map(|file| file.hour().unwrap());
        let mut lost_hours = removed_hours.filter(|hour| !loaded.contains_key(hour));
        if put.transaction.operation == "RESTORE" {
            let paths = |files: &[AddFile]| files.iter().map(|file| file.path.clone()).collect::<BTreeSet<_>>();
            let restored: usize = put.transaction.parameters["version"].parse().unwrap();
            assert_eq!(paths(self.events.files()), paths(&self.events.versions[restored].files), "a restore is wrong");
            assert_eq!(self.events.filter(), self.events.versions[restored].filter, "a restore has another filter");
            self.hours_removed_by_restore.extend(lost_hours);
            return;
        }
        assert_eq!(lost_hours.next(), None, "an hour was lost");
        if put.transaction.operation == "WRITE" {
            let is_whole = self.required_hours[&put.app_id].iter().all(|hour| loaded.contains_key(hour));
            assert!(is_whole, "{} was committed in part", put.app_id);
        }
    }

    fn check_filter(&mut self, put: &Put) {
        let [.., before, after] = &self.events.versions[..] else { return };
        for file in &after.files {
            assert!(self.file_filters[&file.path] == filter::id_of(&after.filter), "hours of two filters are mixed");
        }
        if before.filter != after.filter && !before.files.is_empty() {
            let is_restore = put.transaction.operation == "RESTORE";
            self.happened.insert(if is_restore { "a restore changed the filter" } else { "a job changed the filter" });
        }
    }

    /// Lets the store make progress by itself: a late put may arrive, and vacuums delete a file from each table.
    pub fn step(&mut self) {
        if self.rng.random_bool(0.3)
            && let Some(put) = self.late_puts.pop()
            && self.put(&put)
        {
            self.happened.insert("a put arrived late");
        }
        for table in [&mut self.events, &mut self.derived, &mut self.users.table] {
            if let Some(path) = table.pending_deletions.pop_last() {
                table.stored_files.remove(&path);
                self.happened.insert("a vacuum deleted a file");
            }
        }
    }
}
