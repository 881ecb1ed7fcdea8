//! Encodes the rows of one block as a row group, spreading the work over the thread pool.

use std::cell::RefCell;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::{try_join, try_join_all};
use ghlake_events::schema::{LEAVES, Leaf, StringColumn};
use parquet::errors::ParquetError;
use parquet::file::properties::WriterPropertiesPtr;
use parquet::schema::types::SchemaDescriptor;

use crate::encode::column_chunk::ColumnChunk;
use crate::encode::page_compressor::PageCompressor;
use crate::encode::small_columns::SmallColumns;
use crate::encode::sorted::SortedRows;
use crate::encode::string_pages::{self, StringPage, StringPageWriter};
use crate::error::HourError;
use crate::parse::row::{Rows, StringRef};
use crate::runtime::simd::prefetch;
use crate::runtime::thread_pool::ThreadPool;

/// The columns of JSON, which have most of the bytes. They are in the order of [`LEAVES`].
const JSON_COLUMNS: [StringColumn; 2] = [StringColumn::Payload, StringColumn::Other];
/// How many pages of JSON one task encodes. That is a few milliseconds of work.
const PAGES_PER_TASK: usize = 4;
/// How many rows ahead a JSON value is prefetched.
const JSON_PREFETCH_DISTANCE: usize = 4;
/// How much of a value is prefetched. Once a longer one is being read, the processor prefetches the rest by itself.
const JSON_PREFETCH_CACHE_LINES: usize = 24;

/// The encoded leaf columns of a row group, in the order of [`LEAVES`].
pub(crate) type RowGroup = Vec<EncodedColumn>;

/// One leaf column of a row group.
pub(crate) enum EncodedColumn {
    Chunk(Box<ColumnChunk>),
    /// Compressed pages that still have to be joined into a column chunk.
    StringPages {
        pages: Vec<StringPage>,
        with_statistics: bool,
    },
}

/// Memory that each thread reuses. Allocating it again for every block would take longer than filling it does.
#[derive(Default)]
struct Scratch {
    compressor: PageCompressor,
    /// One for each string column that is being written.
    page_buffers: [Vec<u8>; StringColumn::COUNT],
}

thread_local! {
    static SCRATCH: RefCell<Scratch> = RefCell::default();
}

/// Encodes the row groups of one file. Any number of threads can use it at once.
pub(crate) struct RowGroupEncoder {
    schema: SchemaDescriptor,
    properties: WriterPropertiesPtr,
    zstd_level: i32,
}

impl RowGroupEncoder {
    pub(super) fn new(schema: SchemaDescriptor, properties: WriterPropertiesPtr, zstd_level: i32) -> RowGroupEncoder {
        RowGroupEncoder { schema, properties, zstd_level }
    }

    /// Sorts and encodes `rows`, which point into `text`. The JSON columns are most of the work, so they are split into
    /// several tasks. One more task encodes all the other columns.
    pub async fn encode(self: Arc<Self>, text: Bytes, rows: Rows, pool: &ThreadPool) -> Result<RowGroup, HourError> {
        let sort_and_split = move || {
            let rows = SortedRows::new(text, rows);
            let split = |column| string_pages::split_at_page_boundaries(rows.strings(column), PAGES_PER_TASK);
            let json_parts = JSON_COLUMNS.map(|column| (column, split(column)));
            (Arc::new(rows), json_parts)
        };
        let (rows, json_parts) = pool.run(sort_and_split).await?;

        let json_tasks = try_join_all(json_parts.map(|(column, parts)| {
            try_join_all(parts.into_iter().map(|values| {
                let encoder = self.clone();
                let rows = rows.clone();
                pool.run_low_priority(move || encoder.encode_json(&rows, column, &values))
            }))
        }));
        let encoder = self.clone();
        let short_columns_task = pool.run_low_priority(move || encoder.encode_short_columns(&rows));
        let (short_columns, json_results) = try_join(short_columns_task, json_tasks).await?;

        let mut row_group = short_columns?;
        for (column, parts) in JSON_COLUMNS.into_iter().zip(json_results) {
            let mut pages = Vec::new();
            for part in parts {
                pages.extend(part?);
            }
            let with_statistics = Leaf::String(column).has_parquet_statistics();
            row_group.insert(leaf_index(column), EncodedColumn::StringPages { pages, with_statistics });
        }
        Ok(row_group)
    }

    fn encode_json(
        &self,
        rows: &SortedRows,
        column: StringColumn,
        values: &[StringRef],
    ) -> Result<Vec<StringPage>, ParquetError> {
        SCRATCH.with_borrow_mut(|Scratch { compressor, page_buffers }| {
            compressor.set_level(self.zstd_level)?;
            let buffers = rows.buffers();
            let descriptor = &self.schema.columns()[leaf_index(column)];
            let with_bounds = Leaf::String(column).has_parquet_statistics();
            let page_buffer = &mut page_buffers[StringColumn::Payload as usize];
            let mut writer = StringPageWriter::new(descriptor, with_bounds, page_buffer);
            for (index, value) in values.iter().enumerate() {
                let upcoming = values.get(index + JSON_PREFETCH_DISTANCE);
                if let Some((buffer, range)) = upcoming.and_then(|value| value.location()) {
                    let cache_lines = (range.start..range.end + 63).step_by(64).take(JSON_PREFETCH_CACHE_LINES);
                    cache_lines.for_each(|offset| prefetch(buffers[buffer], offset));
                }
                writer.push(*value, buffers, false, compressor)?;
            }
            Ok(writer.finish(compressor)?)
        })
    }

    /// Encodes every leaf except the JSON columns. It makes one pass over the rows, so that each record is loaded from
    /// memory only once.
    fn encode_short_columns(&self, rows: &SortedRows) -> Result<Vec<EncodedColumn>, ParquetError> {
        SCRATCH.with_borrow_mut(|Scratch { compressor, page_buffers }| {
            compressor.set_level(self.zstd_level)?;
            let mut leaves: Vec<_> = LEAVES.iter().copied().zip(self.schema.columns()).collect();
            leaves.retain(|(leaf, _)| !JSON_COLUMNS.map(Leaf::String).contains(leaf));

            let mut page_buffers = page_buffers.iter_mut();
            let mut string_writers = Vec::new();
            for &(leaf, descriptor) in &leaves {
                if let Leaf::String(column) = leaf
                    && !SmallColumns::contains(leaf)
                {
                    let page_buffer = page_buffers.next().expect("there is a buffer for each string column");
                    let writer = StringPageWriter::new(descriptor, leaf.has_parquet_statistics(), page_buffer);
                    string_writers.push((column, column.parent(), writer));
                }
            }

            let buffers = rows.buffers();
            let mut small_columns = SmallColumns::with_capacity(rows.len());
            for row in rows.iter() {
                for (column, parent, writer) in &mut string_writers {
                    let has_parent = parent.is_some_and(|parent| row.struct_ids[parent as usize].is_some());
                    writer.push(row.string(*column), buffers, has_parent, compressor)?;
                }
                small_columns.push(row, buffers);
            }

            let mut string_writers = string_writers.into_iter();
            let mut encoded = Vec::with_capacity(LEAVES.len());
            for (leaf, descriptor) in leaves {
                if SmallColumns::contains(leaf) {
                    let chunk = small_columns.encode(leaf, descriptor, &self.properties)?;
                    encoded.push(EncodedColumn::Chunk(Box::new(chunk)));
                } else {
                    let (_, _, writer) = string_writers.next().expect("each other leaf has a string writer");
                    let pages = writer.finish(compressor)?;
                    encoded.push(EncodedColumn::StringPages { pages, with_statistics: leaf.has_parquet_statistics() });
                }
            }
            Ok(encoded)
        })
    }
}

fn leaf_index(column: StringColumn) -> usize {
    LEAVES.iter().position(|leaf| *leaf == Leaf::String(column)).expect("every string column is a leaf")
}
