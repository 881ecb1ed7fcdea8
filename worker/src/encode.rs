//! From rows to Parquet. Each block becomes one row group, encoded by itself and appended in order.

use std::sync::Arc;

use arrow::array::{
    ArrayRef, BinaryViewArray, BooleanArray, Int64Array, StructArray, TimestampMicrosecondArray, make_view,
};
use arrow::buffer::{BooleanBuffer, Buffer, NullBuffer};
use arrow::datatypes::{DataType, Schema, SchemaRef};
use bytes::Bytes;
use ghlake_table::{schema, stats};
use parquet::arrow::ArrowSchemaConverter;
use parquet::arrow::arrow_writer::{ArrowColumnChunk, ArrowRowGroupWriterFactory, compute_leaves};
use parquet::basic::{Compression, ZstdLevel};
use parquet::errors::Result;
use parquet::file::properties::{EnabledStatistics, WriterProperties};
use parquet::file::writer::SerializedFileWriter;
use parquet::schema::types::ColumnPath;

use crate::records::{Column, Entity, Row, Rows};

/// The columns that readers filter on. They get statistics for every page.
const FILTERED: [&str; 7] = ["created_at", "type", "actor.id", "actor.login", "repo.id", "repo.name", "id"];
/// These get statistics for every row group. Long strings get none: comparing them is slow, and of no use.
const SUMMARISED: [&str; 4] = ["org.id", "org.login", "public", "seq"];

/// Encodes the row groups of one file, on any number of threads.
pub(crate) struct Encoder {
    /// Strings are handed over as binary, because they are known to be UTF-8 and need no second check.
    schema: SchemaRef,
    writers: ArrowRowGroupWriterFactory,
}

/// Puts the file together, and gives out its bytes as they become final.
pub(crate) struct Assembler(SerializedFileWriter<Vec<u8>>);

pub(crate) type RowGroup = Vec<ArrowColumnChunk>;

pub(crate) fn new_file(zstd_level: u32) -> Result<(Encoder, Assembler)> {
    let path = |name: &str| ColumnPath::new(name.split('.').map(Into::into).collect());
    let mut properties = WriterProperties::builder()
        .set_created_by(concat!("ghlake version ", env!("CARGO_PKG_VERSION")).into())
        .set_compression(Compression::ZSTD(ZstdLevel::try_new(zstd_level as i32)?))
        .set_dictionary_enabled(false)
        .set_column_dictionary_enabled(path("type"), true)
        .set_statistics_enabled(EnabledStatistics::None)
        .set_write_batch_size(128)
        .set_data_page_row_count_limit(4096);
    for (names, level) in [(&FILTERED[..], EnabledStatistics::Page), (&SUMMARISED, EnabledStatistics::Chunk)] {
        for name in names {
            properties = properties.set_column_statistics_enabled(path(name), level);
        }
    }
    let stored = ArrowSchemaConverter::new().convert(&Schema::new(schema::file_fields(&DataType::Utf8)))?;
    let file = SerializedFileWriter::new(Vec::new(), stored.root_schema_ptr(), properties.build().into())?;
    let schema = Arc::new(Schema::new(schema::file_fields(&DataType::BinaryView)));
    Ok((Encoder { writers: ArrowRowGroupWriterFactory::new(&file, schema.clone()), schema }, Assembler(file)))
}

impl Encoder {
    pub fn encode(&self, text: Bytes, rows: Rows) -> Result<RowGroup> {
        let buffers = [Buffer::from(text), Buffer::from(rows.made)];
        let columns = Columns { rows: sorted(&rows.rows, [&buffers[0], &buffers[1]]), buffers };
        let mut writers = self.writers.create_column_writers(0)?.into_iter();
        let mut chunks = Vec::new();
        for field in self.schema.fields() {
            for (leaf, mut writer) in compute_leaves(field, &columns.array(field)?)?.iter().zip(&mut writers) {
                writer.write(leaf)?;
                chunks.push(writer.close()?);
            }
        }
        Ok(chunks)
    }
}

/// By type and repository: like payloads side by side compress better, and pages can be skipped.
fn sorted<'a>(rows: &'a [Row], buffers: [&[u8]; 2]) -> Vec<&'a Row> {
    let key = |row: &Row| [Column::Type, Column::RepoName].map(|column| row.text(column).read(buffers));
    let mut sorted: Vec<&Row> = rows.iter().collect();
    sorted.sort_by_cached_key(|row| key(row));
    sorted
}

struct Columns<'a> {
    rows: Vec<&'a Row>,
    buffers: [Buffer; 2],
}

impl Columns<'_> {
    fn array(&self, field: &arrow::datatypes::Field) -> Result<ArrayRef> {
        let rows = || self.rows.iter();
        Ok(match (field.name().as_str(), field.data_type()) {
            ("created_at", kind) => {
                let times = TimestampMicrosecondArray::from_iter_values(rows().map(|row| row.created_at));
                Arc::new(times.with_data_type(kind.clone()))
            }
            ("id", _) => self.texts(Column::Id)?,
            ("type", _) => self.texts(Column::Type)?,
            ("actor", DataType::Struct(fields)) => self.entity(Entity::Actor, fields)?,
            ("repo", DataType::Struct(fields)) => self.entity(Entity::Repo, fields)?,
            ("org", DataType::Struct(fields)) => self.entity(Entity::Org, fields)?,
            ("public", _) => Arc::new(rows().map(|row| row.public).collect::<BooleanArray>()),
            ("payload", _) => self.texts(Column::Payload)?,
            ("other", _) => self.texts(Column::Other)?,
            ("seq", _) => Arc::new(Int64Array::from_iter_values(rows().map(|row| row.seq as i64))),
            (name, _) => unreachable!("the schema's column {name} has no encoder"),
        })
    }

    fn entity(&self, entity: Entity, fields: &arrow::datatypes::Fields) -> Result<ArrayRef> {
        let ids: Int64Array = self.rows.iter().map(|row| row.entities[entity as usize].flatten()).collect();
        let texts = entity.columns().iter().map(|column| self.texts(*column));
        let children = [Ok(Arc::new(ids) as ArrayRef)].into_iter().chain(texts).collect::<Result<_>>()?;
        let present = self.present(|row| row.entities[entity as usize].is_some());
        Ok(Arc::new(StructArray::try_new(fields.clone(), children, present)?))
    }

    /// Views into the block: the bytes are first copied when they go into a page.
    fn texts(&self, column: Column) -> Result<ArrayRef> {
        let view = |row: &&Row| match row.text(column).place() {
            Some((buffer, range)) => make_view(&self.buffers[buffer][range.clone()], buffer as u32, range.start as u32),
            None => 0,
        };
        let present = self.present(|row| row.text(column).place().is_some());
        Ok(Arc::new(BinaryViewArray::try_new(self.rows.iter().map(view).collect(), self.buffers.to_vec(), present)?))
    }

    fn present(&self, test: impl Fn(&Row) -> bool) -> Option<NullBuffer> {
        let present = NullBuffer::new(BooleanBuffer::collect_bool(self.rows.len(), |at| test(self.rows[at])));
        (present.null_count() > 0).then_some(present)
    }
}

impl Assembler {
    pub fn append(&mut self, chunks: RowGroup) -> Result<Bytes> {
        let size: u64 = chunks.iter().map(|chunk| chunk.close().bytes_written).sum();
        self.0.inner_mut().reserve(size as usize + (16 << 10));
        let mut group = self.0.next_row_group()?;
        chunks.into_iter().try_for_each(|chunk| chunk.append_to_row_group(&mut group))?;
        group.close()?;
        Ok(std::mem::take(self.0.inner_mut()).into())
    }

    /// The file's last bytes, and its statistics for the log.
    pub fn finish(mut self) -> Result<(Bytes, String)> {
        let footer = self.0.finish()?;
        Ok((std::mem::take(self.0.inner_mut()).into(), stats::of_file(&footer)))
    }
}
