//! The next version of a table, while a commit is working it out.

use std::collections::{BTreeMap, BTreeSet};

use ghlake_delta::operations::{Precondition, ReplaceFiles};
use ghlake_delta::{AddFile, Metadata, Snapshot, Stats, Transaction};
use ghlake_query::{FileReader, Result};

use crate::rows::layout::Layout;
use crate::rows::output::Output;
use crate::statistics;

pub struct Draft {
    /// Has the version that the draft starts from.
    pub output: Output,
    /// The layout that the table will have.
    pub layout: Layout,
    /// The files of that version, once something has depended on them. An append does not.
    base_files: Option<Vec<AddFile>>,
    added: BTreeMap<String, AddFile>,
    removed: BTreeSet<String>,
    /// The name and the details for the history, and the `txn` actions.
    pub transaction: Transaction,
    pub rows_written: u64,
    pub rows_deleted: u64,
}

impl Draft {
    pub async fn new(base: Snapshot, threads: usize) -> Result<Draft> {
        Ok(Draft {
            layout: Layout::new(base.metadata().clone())?,
            output: Output::new(base, threads).await?,
            base_files: None,
            added: BTreeMap::new(),
            removed: BTreeSet::new(),
            transaction: Transaction::new("WRITE"),
            rows_written: 0,
            rows_deleted: 0,
        })
    }

    pub fn base(&self) -> &Snapshot {
        &self.output.table
    }

    pub fn metadata(&self) -> Metadata {
        Metadata::clone(&self.layout.metadata)
    }

    pub fn set_metadata(&mut self, metadata: Metadata) -> Result<()> {
        self.layout = Layout::new(metadata)?;
        Ok(())
    }

    /// A reader of the draft's files.
    pub fn reader(&self) -> FileReader {
        self.layout.reader(self.base(), self.output.threads)
    }

    /// The files that the draft has now. From here on, it conflicts with any commit that adds or removes one.
    pub async fn files(&mut self) -> Result<Vec<AddFile>> {
        if self.base_files.is_none() {
            self.base_files = Some(self.base().files(Stats::Include).await?);
        }
        let kept = self.base_files.iter().flatten().filter(|file| !self.removed.contains(&file.path));
        Ok(kept.chain(self.added.values()).cloned().collect())
    }

    pub fn add(&mut self, files: impl IntoIterator<Item = AddFile>) {
        self.added.extend(files.into_iter().map(|file| (file.path.clone(), file)));
    }

    /// Removes some of the files that [`Draft::files`] has returned.
    pub fn remove<'a>(&mut self, files: impl IntoIterator<Item = &'a AddFile>) {
        for file in files {
            if self.added.remove(&file.path).is_none() {
                self.removed.insert(file.path.clone());
            }
        }
    }

    /// Whether the draft brings `file` into the table.
    pub fn adds(&self, file: &AddFile) -> bool {
        self.added.contains_key(&file.path)
    }

    /// The operation that makes the draft the table's next version, or `None` if that would change nothing.
    pub async fn finish(&mut self) -> Result<Option<ReplaceFiles>> {
        self.finalize_statistics().await?;
        let base_files = self.base_files.iter().flatten();
        let transaction = Transaction {
            metadata: Some(self.metadata()).filter(|metadata| metadata != self.base().metadata()),
            adds: self.added.values().cloned().collect(),
            removes: base_files.clone().filter(|file| self.removed.contains(&file.path)).cloned().collect(),
            ..self.transaction.clone()
        };
        let Transaction { metadata, adds, removes, app_transactions, .. } = &transaction;
        if metadata.is_none() && adds.is_empty() && removes.is_empty() && app_transactions.is_empty() {
            return Ok(None);
        }
        let expected = Precondition {
            metadata: self.base().metadata().clone(),
            files: self.base_files.is_some().then(|| base_files.map(|file| file.path.clone()).collect()),
            // These are the ids of prepared operations, which no other commit may have applied.
            app_transactions: app_transactions.keys().map(|app_id| (app_id.clone(), None)).collect(),
        };
        Ok(Some(ReplaceFiles::new(Some(expected), transaction)))
    }

    async fn finalize_statistics(&mut self) -> Result<()> {
        let mut columns = self.layout.statistics_columns.to_vec();
        for file in self.added.values_mut() {
            statistics::count_missing_columns_as_null(file, &columns);
        }
        let (before, mut metadata) = (self.base().metadata().clone(), self.metadata());
        let is_declared_anew = statistics::declared(&metadata) != statistics::declared(&before);
        // The files that stay have no statistics for a new column.
        if is_declared_anew && self.files().await?.len() > self.added.len() {
            columns.retain(|column| statistics::declared(&before).contains(&column.as_str()));
            statistics::declare(&mut metadata, columns);
            self.set_metadata(metadata)?;
        }
        Ok(())
    }
}
