//! Assembles a Parquet file from row groups that have been encoded separately.

use bytes::Bytes;
use ghlake_events::{file_statistics, schema};
use parquet::arrow::ArrowSchemaConverter;
use parquet::basic::{Compression, ZstdLevel};
use parquet::errors::Result;
use parquet::file::properties::{WriterProperties, WriterPropertiesPtr};
use parquet::file::writer::SerializedFileWriter;

use crate::encode::column_chunk::ColumnChunk;
use crate::encode::row_group::{EncodedColumn, RowGroup, RowGroupEncoder};
use crate::encode::string_pages::PAGE_ROWS;

/// Starts a data file of the events table. Returns the encoder for its row groups, and the assembler that they go to.
pub(crate) fn start_file(zstd_level: u32) -> Result<(RowGroupEncoder, FileAssembler)> {
    let zstd_level = zstd_level as i32;
    let properties = WriterProperties::builder()
        .set_created_by(concat!("ghlake version ", env!("CARGO_PKG_VERSION")).into())
        .set_compression(Compression::ZSTD(ZstdLevel::try_new(zstd_level)?))
        .set_dictionary_enabled(false)
        // This is the only string column with few distinct values.
        .set_column_dictionary_enabled(schema::TYPE.into(), true)
        .set_data_page_row_count_limit(PAGE_ROWS)
        .build();
    let properties = WriterPropertiesPtr::new(properties);
    let parquet_schema = ArrowSchemaConverter::new().convert(&arrow::datatypes::Schema::new(schema::file_fields()))?;
    let writer = SerializedFileWriter::new(Vec::new(), parquet_schema.root_schema_ptr(), properties.clone())?;
    Ok((RowGroupEncoder::new(parquet_schema, properties, zstd_level), FileAssembler { writer }))
}

/// Lays out a Parquet file. It does no I/O: each method returns the bytes that the caller must write next.
pub(crate) struct FileAssembler {
    writer: SerializedFileWriter<Vec<u8>>,
}

impl FileAssembler {
    /// Adds the next row group, and returns the bytes of the file that have become final.
    pub fn append(&mut self, row_group: RowGroup) -> Result<Bytes> {
        let mut chunks = Vec::with_capacity(row_group.len());
        for (encoded, descriptor) in row_group.into_iter().zip(self.writer.schema_descr().columns()) {
            chunks.push(match encoded {
                EncodedColumn::Chunk(chunk) => *chunk,
                EncodedColumn::StringPages { pages, with_statistics } => {
                    ColumnChunk::from_string_pages(descriptor, pages, with_statistics)?
                }
            });
        }
        let size: usize = chunks.iter().map(|chunk| chunk.bytes.len()).sum();
        // The extra room is for earlier bytes that the writer still has in its own buffer.
        self.writer.inner_mut().reserve(size + (16 << 10));
        let mut row_group_writer = self.writer.next_row_group()?;
        for chunk in chunks {
            row_group_writer.append_column(&chunk.bytes, chunk.metadata)?;
        }
        row_group_writer.close()?;
        Ok(self.take_bytes())
    }

    /// Returns the last bytes of the file, and the file's statistics for the Delta log.
    pub fn finish(mut self) -> Result<(Bytes, String)> {
        let metadata = self.writer.finish()?;
        Ok((self.take_bytes(), file_statistics(&metadata)))
    }

    fn take_bytes(&mut self) -> Bytes {
        std::mem::take(self.writer.inner_mut()).into()
    }
}
