//! A Delta table in memory, which checks every transaction that is written to it.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use ghlake_delta::{AddFile, Metadata, Transaction, VACUUM_APP_ID};
use ghlake_events::filter;
use ghlake_proto::v1::FilterSummary;

/// One entry of the log.
pub struct Version {
    pub written_ms: i64,
    pub added: HashSet<String>,
    pub removed: Vec<String>,
    /// All files of the table at this version.
    pub files: Vec<AddFile>,
    pub filter: Option<FilterSummary>,
}

#[derive(Default)]
pub struct Table {
    pub versions: Vec<Version>,
    pub metadata: Option<Metadata>,
    pub app_transactions: BTreeMap<String, i64>,
    /// The files that exist in the store, whether the log names them or not, each with the time in its name.
    pub stored_files: BTreeMap<String, i64>,
    /// The files that a vacuum has decided to delete, and has not deleted yet.
    pub pending_deletions: BTreeSet<String>,
}

impl Table {
    pub fn files(&self) -> &[AddFile] {
        self.versions.last().map_or(&[], |version| &version.files)
    }

    pub fn filter(&self) -> Option<FilterSummary> {
        self.versions.last()?.filter.clone()
    }

    pub fn vacuum_cutoff(&self) -> i64 {
        self.app_transactions.get(VACUUM_APP_ID).copied().unwrap_or_default()
    }

    /// The version at which the operation with this application id was committed.
    pub fn committed_version(&self, app_id: &str) -> Option<u64> {
        self.app_transactions.get(app_id).map(|version| *version as u64)
    }

    /// The paths that the versions up to `version` removed at `since_ms` or later.
    pub fn removed_since(&self, version: usize, since_ms: i64) -> HashSet<String> {
        let recent = self.versions[..=version].iter().filter(|version| version.written_ms >= since_ms);
        recent.flat_map(|version| version.removed.clone()).collect()
    }

    /// Appends a version, and checks what must hold after any operation.
    pub fn append(&mut self, app_id: &str, transaction: &Transaction, now_ms: i64) {
        assert!(!self.app_transactions.contains_key(app_id), "{app_id} was committed twice");
        let mut files = self.files().to_vec();
        for removed in &transaction.removes {
            let index = files.iter().position(|file| file == removed);
            files.remove(index.expect("a file was removed that was not in the table"));
        }
        for added in &transaction.adds {
            let exists = self.stored_files.contains_key(&added.path) && !self.pending_deletions.contains(&added.path);
            assert!(exists, "{} added a file that a vacuum takes", transaction.operation);
            files.push(added.clone());
        }
        let earlier_cutoff = self.vacuum_cutoff();
        self.app_transactions.extend(transaction.app_transactions.clone());
        assert!(self.vacuum_cutoff() >= earlier_cutoff, "the vacuum cut-off went back");
        assert_eq!(self.committed_version(app_id), Some(self.versions.len() as u64));

        self.metadata = transaction.metadata.clone().or(self.metadata.take());
        self.versions.push(Version {
            written_ms: now_ms,
            added: transaction.adds.iter().map(|file| file.path.clone()).collect(),
            removed: transaction.removes.iter().map(|file| file.path.clone()).collect(),
            files,
            filter: self.metadata.as_ref().and_then(filter::properties::read),
        });
    }

    /// What a vacuum does once it has recorded its cut-off as `version`: it picks the files that this version can do
    /// without. Later versions may exist by now, and none of them may need those files.
    pub fn pick_files_to_delete(&mut self, version: usize, cutoff_ms: i64) {
        let mut needed = self.removed_since(version, cutoff_ms);
        needed.extend(self.versions[version].files.iter().map(|file| file.path.clone()));
        let expired = self.stored_files.iter().filter(|(path, time)| **time < cutoff_ms && !needed.contains(*path));
        self.pending_deletions.extend(expired.map(|(path, _)| path.clone()));
        for file in self.files() {
            assert!(!self.pending_deletions.contains(&file.path), "a vacuum takes a file of the table");
        }
    }
}
