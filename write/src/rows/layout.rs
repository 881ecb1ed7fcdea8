//! How the rows of a table are arranged in files.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use ghlake_delta::{Metadata, Snapshot};
use ghlake_query::keys::Key;
use ghlake_query::{FileReader, Result};

use crate::definition::{statistics_columns, target_file_size};

/// The rows that are sorted or divided into partitions at a time fill this many files, within [`MAX_BUFFER_BYTES`].
const FILES_PER_BUFFER: usize = 8;
const MAX_BUFFER_BYTES: usize = 256 << 20;

#[derive(Clone)]
pub struct Layout {
    pub metadata: Arc<Metadata>,
    pub key: Option<Arc<Key>>,
    pub statistics_columns: Arc<[String]>,
    /// How much memory the rows of one file should take.
    pub file_bytes: usize,
}

impl Layout {
    pub fn new(metadata: Metadata) -> Result<Layout> {
        Ok(Layout {
            key: Key::of_table(&metadata)?,
            statistics_columns: statistics_columns(&metadata).into(),
            file_bytes: target_file_size(&metadata)?,
            metadata: Arc::new(metadata),
        })
    }

    /// The layout of files of the same table that have the columns `schema`, and are partitioned by `partition_by`.
    pub fn with_columns(&self, schema: SchemaRef, partition_by: &[String]) -> Result<Layout> {
        let mut metadata = Metadata::clone(&self.metadata);
        (metadata.schema, metadata.partition_columns) = (schema, partition_by.to_vec());
        Layout::new(metadata)
    }

    pub fn schema(&self) -> &SchemaRef {
        &self.metadata.schema
    }

    pub fn partition_columns(&self) -> &[String] {
        &self.metadata.partition_columns
    }

    /// How much memory the rows may take that are worked on together.
    pub fn buffer_bytes(&self) -> usize {
        (FILES_PER_BUFFER * self.file_bytes).min(MAX_BUFFER_BYTES).max(self.file_bytes)
    }

    /// A reader of files in this layout that lie in the folder of `table`.
    pub fn reader(&self, table: &Snapshot, threads: usize) -> FileReader {
        FileReader::new(table.with_metadata(self.metadata.clone()), threads)
    }
}
