//! From rows to Parquet. Each block becomes one row group, encoded by itself and appended in order.

mod texts;

use std::cell::RefCell;

use bytes::Bytes;
use ghlake_table::{schema, stats};
use parquet::arrow::ArrowSchemaConverter;
use parquet::basic::{Compression, ZstdLevel};
use parquet::column::writer::{ColumnCloseResult, get_column_writer, get_typed_column_writer};
use parquet::data_type::{BoolType, ByteArray, ByteArrayType, DataType, Int64Type};
use parquet::errors::Result;
use parquet::file::properties::{WriterProperties, WriterPropertiesPtr};
use parquet::file::writer::{SerializedFileWriter, SerializedPageWriter, TrackedWrite};
use parquet::schema::types::{ColumnDescPtr, SchemaDescriptor};

use self::texts::{PAGE_ROWS, TextWriter, Zstd};
use crate::records::{Column, Entity, Row, Rows};

/// The string columns that readers filter on. The others get no statistics: comparing long strings is slow.
const FILTERED: [Column; 4] = [Column::Id, Column::ActorLogin, Column::RepoName, Column::OrgLogin];

/// What a leaf of the schema holds.
#[derive(Clone, Copy)]
enum Leaf {
    CreatedAt,
    /// The one string that has few values, and so a dictionary.
    Type,
    Id(Entity),
    Public,
    Seq,
    Text(Column, Option<Entity>),
}

/// In the schema's order.
fn leaves() -> Vec<Leaf> {
    let mut leaves = vec![Leaf::CreatedAt, Leaf::Text(Column::Id, None), Leaf::Type];
    for entity in [Entity::Actor, Entity::Repo, Entity::Org] {
        leaves.push(Leaf::Id(entity));
        leaves.extend(entity.columns().iter().map(|column| Leaf::Text(*column, Some(entity))));
    }
    leaves.extend([Leaf::Public, Leaf::Text(Column::Payload, None), Leaf::Text(Column::Other, None), Leaf::Seq]);
    leaves
}

/// Encodes the row groups of one file, on any number of threads.
pub(crate) struct Encoder {
    schema: SchemaDescriptor,
    properties: WriterPropertiesPtr,
    zstd_level: i32,
}

/// Puts the file together, and gives out its bytes as they become final.
pub(crate) struct Assembler(SerializedFileWriter<Vec<u8>>);

type Chunk = (Bytes, ColumnCloseResult);
pub(crate) type RowGroup = Vec<Chunk>;

thread_local! {
    /// A compressor, and a page's buffer for each leaf. Fresh ones for every block would cost more than filling them.
    static SCRATCH: RefCell<(Zstd, Vec<Vec<u8>>)> = RefCell::default();
}

pub(crate) fn new_file(zstd_level: u32) -> Result<(Encoder, Assembler)> {
    let zstd_level = zstd_level as i32;
    let properties = WriterProperties::builder()
        .set_created_by(concat!("ghlake version ", env!("CARGO_PKG_VERSION")).into())
        .set_compression(Compression::ZSTD(ZstdLevel::try_new(zstd_level)?))
        .set_dictionary_enabled(false)
        .set_column_dictionary_enabled("type".into(), true)
        .set_data_page_row_count_limit(PAGE_ROWS);
    let properties = WriterPropertiesPtr::new(properties.build());
    let fields = schema::file_fields(&arrow::datatypes::DataType::Utf8);
    let schema = ArrowSchemaConverter::new().convert(&arrow::datatypes::Schema::new(fields))?;
    let file = SerializedFileWriter::new(Vec::new(), schema.root_schema_ptr(), properties.clone())?;
    Ok((Encoder { schema, properties, zstd_level }, Assembler(file)))
}

impl Encoder {
    pub fn encode(&self, text: Bytes, rows: Rows) -> Result<RowGroup> {
        let (buffers, leaves) = ([&text[..], &rows.made], leaves());
        let rows = sorted(&rows.rows, buffers);
        let mut texts = self.texts(&leaves, &rows, buffers)?.into_iter();
        let chunk = |(leaf, column): (&Leaf, &ColumnDescPtr)| match *leaf {
            Leaf::Text(..) => Ok(texts.next().expect("each string leaf has a chunk")),
            Leaf::CreatedAt => self.values::<Int64Type>(column, &rows, |row| (1, Some(row.created_at))),
            Leaf::Seq => self.values::<Int64Type>(column, &rows, |row| (1, Some(row.seq as i64))),
            Leaf::Public => self.values::<BoolType>(column, &rows, |row| (row.public.is_some().into(), row.public)),
            Leaf::Id(entity) => self.values::<Int64Type>(column, &rows, |row| {
                let id = row.entities[entity as usize];
                (id.map_or(0, |id| 1 + i16::from(id.is_some())), id.flatten())
            }),
            Leaf::Type => {
                let mut last = ByteArray::from("");
                self.values::<ByteArrayType>(column, &rows, |row| {
                    let kind = row.text(Column::Type).read(buffers).unwrap_or_default();
                    if last.data() != kind {
                        last = kind.to_vec().into();
                    }
                    (1, Some(last.clone()))
                })
            }
        };
        leaves.iter().zip(self.schema.columns()).map(chunk).collect()
    }

    /// All string columns in one pass, so that each record is fetched from memory once.
    fn texts(&self, leaves: &[Leaf], rows: &[&Row], buffers: [&[u8]; 2]) -> Result<Vec<Chunk>> {
        SCRATCH.with_borrow_mut(|(zstd, pages)| {
            zstd.set_level(self.zstd_level)?;
            pages.resize(leaves.len(), Vec::new());
            let mut writers = Vec::new();
            for ((leaf, stored), page) in leaves.iter().zip(self.schema.columns()).zip(pages) {
                if let Leaf::Text(column, entity) = *leaf {
                    writers.push((column, entity, TextWriter::new(stored.clone(), FILTERED.contains(&column), page)));
                }
            }
            for row in rows {
                for (column, entity, writer) in &mut writers {
                    let in_struct = entity.is_some_and(|entity| row.entities[entity as usize].is_some());
                    writer.push(row.text(*column).read(buffers), in_struct, zstd)?;
                }
            }
            writers.into_iter().map(|(.., writer)| writer.finish(zstd)).collect()
        })
    }

    /// A column of small values. `of` gives a row's definition level and value.
    fn values<T: DataType>(
        &self,
        column: &ColumnDescPtr,
        rows: &[&Row],
        mut of: impl FnMut(&Row) -> (i16, Option<T::T>),
    ) -> Result<Chunk> {
        let (mut levels, mut values) = (Vec::with_capacity(rows.len()), Vec::with_capacity(rows.len()));
        for (level, value) in rows.iter().map(|row| of(row)) {
            levels.push(level);
            values.extend(value);
        }
        let mut out = TrackedWrite::new(Vec::new());
        let writer =
            get_column_writer(column.clone(), self.properties.clone(), Box::new(SerializedPageWriter::new(&mut out)));
        let mut writer = get_typed_column_writer::<T>(writer);
        writer.write_batch(&values, Some(&levels), None)?;
        let closed = writer.close()?;
        Ok((out.into_inner()?.into(), closed))
    }
}

/// By the first bytes of type and repository: like payloads side by side compress better, and pages can be skipped.
fn sorted<'a>(rows: &'a [Row], buffers: [&[u8]; 2]) -> Vec<&'a Row> {
    let key = |row: &Row| {
        let mut key = [0; 48];
        for (column, place) in [(Column::Type, 0..20), (Column::RepoName, 20..48)] {
            let text = row.text(column).read(buffers).unwrap_or_default();
            let length = text.len().min(place.len());
            key[place][..length].copy_from_slice(&text[..length]);
        }
        let (words, _) = key.as_chunks();
        [0, 1, 2].map(|at| u128::from_be_bytes(words[at]))
    };
    let mut keys: Vec<_> = rows.iter().map(key).zip(0..).map(|([a, b, c], at)| (a, b, c, at)).collect();
    keys.sort_unstable();
    keys.into_iter().map(|(.., at): (_, _, _, usize)| &rows[at]).collect()
}

impl Assembler {
    pub fn append(&mut self, chunks: RowGroup) -> Result<Bytes> {
        let size: usize = chunks.iter().map(|(bytes, _)| bytes.len()).sum();
        self.0.inner_mut().reserve(size + (16 << 10));
        let mut group = self.0.next_row_group()?;
        chunks.into_iter().try_for_each(|(bytes, closed)| group.append_column(&bytes, closed))?;
        group.close()?;
        Ok(std::mem::take(self.0.inner_mut()).into())
    }

    /// The file's last bytes, and its statistics for the log.
    pub fn finish(mut self) -> Result<(Bytes, String)> {
        let footer = self.0.finish()?;
        Ok((std::mem::take(self.0.inner_mut()).into(), stats::of_file(&footer)))
    }
}
