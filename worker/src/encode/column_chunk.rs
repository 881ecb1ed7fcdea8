//! A column chunk that is ready to be appended to a file, and how one is made from the pages of a string column.

use bytes::Bytes;
use parquet::basic::{Compression, Encoding, Type};
use parquet::column::page::PageWriter;
use parquet::column::writer::ColumnCloseResult;
use parquet::data_type::ByteArray;
use parquet::errors::Result;
use parquet::file::metadata::{ColumnChunkMetaData, ColumnIndexBuilder, OffsetIndexBuilder};
use parquet::file::statistics::{Statistics, ValueStatistics};
use parquet::file::writer::{SerializedPageWriter, TrackedWrite};
use parquet::schema::types::ColumnDescPtr;

use crate::encode::bounds::Bound;
use crate::encode::string_pages::StringPage;

/// About how long the header of a page is.
const PAGE_HEADER_BYTES: usize = 32;

/// The serialized pages of one leaf column of a row group.
pub(crate) struct ColumnChunk {
    pub bytes: Bytes,
    /// Its offsets are relative to `bytes`.
    pub metadata: ColumnCloseResult,
}

impl ColumnChunk {
    /// Serializes `pages`, and builds their metadata and page index. For statistics, the pages must have their bounds.
    pub(super) fn from_string_pages(
        descriptor: &ColumnDescPtr,
        pages: Vec<StringPage>,
        with_statistics: bool,
    ) -> Result<ColumnChunk> {
        let capacity = pages.iter().map(|page| page.page.compressed_size() + PAGE_HEADER_BYTES).sum();
        let mut out = TrackedWrite::new(Vec::with_capacity(capacity));
        let mut offset_index = OffsetIndexBuilder::new();
        let mut column_index = ColumnIndexBuilder::new(Type::BYTE_ARRAY);
        let mut total_rows = 0;
        let mut total_nulls = 0;
        let mut uncompressed_bytes = 0;
        let mut page_bounds = Vec::new();
        for StringPage { page, null_count, bounds } in pages {
            let written = SerializedPageWriter::new(&mut out).write_page(page)?;
            offset_index.append_row_count(written.num_values.into());
            offset_index.append_offset_and_size(written.offset as i64, written.compressed_size as i32);
            let (lower, upper) = bounds.clone().unwrap_or_default();
            column_index.append(bounds.is_none(), lower.value, upper.value, null_count as i64);
            total_rows += u64::from(written.num_values);
            total_nulls += null_count as u64;
            uncompressed_bytes += written.uncompressed_size;
            page_bounds.extend(bounds);
        }
        let bytes = Bytes::from(out.into_inner()?);

        let mut builder = ColumnChunkMetaData::builder(descriptor.clone())
            .set_compression(Compression::ZSTD(Default::default()))
            .set_encodings(vec![Encoding::PLAIN, Encoding::RLE])
            .set_num_values(total_rows as i64)
            .set_total_compressed_size(bytes.len() as i64)
            .set_total_uncompressed_size(uncompressed_bytes as i64)
            .set_data_page_offset(0);
        if with_statistics {
            builder = builder.set_statistics(chunk_statistics(&page_bounds, total_nulls));
        }
        let metadata = ColumnCloseResult {
            bytes_written: bytes.len() as u64,
            rows_written: total_rows,
            metadata: builder.build()?,
            bloom_filter: None,
            column_index: if with_statistics { Some(column_index.build()?) } else { None },
            offset_index: Some(offset_index.build()),
        };
        Ok(ColumnChunk { bytes, metadata })
    }
}

/// Combines the lower and upper bounds of the pages into the statistics of their chunk.
fn chunk_statistics(page_bounds: &[(Bound, Bound)], null_count: u64) -> Statistics {
    let min = page_bounds.iter().map(|(lower, _)| lower).min();
    let max = page_bounds.iter().map(|(_, upper)| upper).max();
    let value_of = |bound: &Bound| ByteArray::from(bound.value.clone());
    let statistics = ValueStatistics::new(min.map(value_of), max.map(value_of), None, Some(null_count), false)
        .with_min_is_exact(min.is_some_and(|bound| bound.is_exact))
        .with_max_is_exact(max.is_some_and(|bound| bound.is_exact));
    Statistics::ByteArray(statistics)
}
