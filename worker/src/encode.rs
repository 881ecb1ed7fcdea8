//! From rows to Parquet. Each block becomes one row group, encoded by itself and appended in order.

mod small_columns;
mod sorted;
mod string_pages;
#[cfg(test)]
mod tests;

use std::cell::RefCell;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::{try_join, try_join_all};
use ghlake_table::{schema, stats};
use parquet::arrow::ArrowSchemaConverter;
use parquet::basic::{Compression, ZstdLevel};
use parquet::column::writer::ColumnCloseResult;
use parquet::errors::Result;
use parquet::file::properties::{WriterProperties, WriterPropertiesPtr};
use parquet::file::writer::SerializedFileWriter;
use parquet::schema::types::{ColumnDescPtr, SchemaDescriptor};

use self::small_columns::Values;
use self::sorted::Sorted;
use self::string_pages::{PAGE_ROWS, TextPage, TextWriter, Zstd};
use crate::error::Fault;
use crate::parse::{Column, Entity, Rows, Text};
use crate::runtime::simd::prefetch;
use crate::runtime::thread_pool::Threads;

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
    payload_leaf: usize,
}

/// Puts the file together, and gives out its bytes as they become final.
pub(crate) struct Assembler(SerializedFileWriter<Vec<u8>>);

type Chunk = (Bytes, ColumnCloseResult);
pub(crate) type RowGroup = Vec<Encoded>;

/// One leaf of a row group.
pub(crate) enum Encoded {
    Chunk(Box<Chunk>),
    /// And whether they have statistics.
    Pages(Vec<TextPage>, bool),
}

thread_local! {
    /// A compressor, and a page's buffer for each string. Fresh ones for every block would cost more than filling them.
    static SCRATCH: RefCell<(Zstd, [Vec<u8>; Column::Other as usize + 1])> = RefCell::default();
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
    let payload_leaf = leaves().iter().take_while(|leaf| !matches!(leaf, Leaf::Text(Column::Payload, _))).count();
    Ok((Encoder { schema, properties, zstd_level, payload_leaf }, Assembler(file)))
}

impl Encoder {
    /// The payloads are most of the work, so they are encoded in parts, which any thread can take.
    pub async fn encode(
        self: Arc<Self>,
        text: Bytes,
        rows: Rows,
        threads: &Threads,
    ) -> std::result::Result<RowGroup, Fault> {
        let (block, runs) = threads.run(move || Sorted::new(text, rows)).await?;
        let payloads = try_join_all(runs.into_iter().map(|run| {
            let (encoder, block) = (self.clone(), block.clone());
            threads.run_part(move || encoder.payloads(&block, &run))
        }));
        let encoder = self.clone();
        let (group, payloads) = try_join(threads.run_part(move || encoder.envelopes(&block)), payloads).await?;
        let (mut group, payloads) = (group?, payloads.into_iter().collect::<Result<Vec<_>>>()?);
        group.insert(self.payload_leaf, Encoded::Pages(payloads.into_iter().flatten().collect(), false));
        Ok(group)
    }

    fn payloads(&self, block: &Sorted, run: &[Text]) -> Result<Vec<TextPage>> {
        SCRATCH.with_borrow_mut(|(zstd, pages)| {
            zstd.set_level(self.zstd_level)?;
            let (buffers, column) = (block.buffers(), &self.schema.columns()[self.payload_leaf]);
            let mut writer = TextWriter::new(column, false, &mut pages[Column::Payload as usize]);
            for (at, payload) in run.iter().enumerate() {
                // The processor follows a long one by itself, once it is being read.
                if let Some((buffer, range)) = run.get(at + 4).and_then(|ahead| ahead.place()) {
                    (range.start..range.end + 63).step_by(64).take(24).for_each(|at| prefetch(buffers[buffer], at));
                }
                writer.push(*payload, buffers, false, zstd)?;
            }
            Ok(writer.finish(zstd)?)
        })
    }

    /// Every leaf but the payload, in one pass, so that each record is fetched from memory once.
    fn envelopes(&self, block: &Sorted) -> Result<RowGroup> {
        SCRATCH.with_borrow_mut(|(zstd, pages)| {
            zstd.set_level(self.zstd_level)?;
            let mut leaves: Vec<_> = leaves().into_iter().zip(self.schema.columns()).collect();
            leaves.remove(self.payload_leaf);
            let strings = leaves.iter().filter_map(|(leaf, stored)| match *leaf {
                Leaf::Text(column, entity) => Some((column, entity, *stored)),
                _ => None,
            });
            let writer = |((column, entity, stored), page)| {
                (column, entity, TextWriter::new(stored, FILTERED.contains(&column), page))
            };
            let mut writers: Vec<_> = strings.zip(pages).map(writer).collect();
            let (buffers, mut values) = (block.buffers(), Values::new(block.len()));
            for row in block.rows() {
                for (column, entity, writer) in &mut writers {
                    let in_struct = entity.is_some_and(|entity| row.entities[entity as usize].is_some());
                    writer.push(row.text(*column), buffers, in_struct, zstd)?;
                }
                values.push(row, buffers);
            }

            let mut writers = writers.into_iter();
            let encoded = |(leaf, stored): (Leaf, &ColumnDescPtr)| match values.chunk(leaf, stored, &self.properties) {
                Some(chunk) => Ok(Encoded::Chunk(chunk?.into())),
                None => {
                    let (column, _, writer) = writers.next().expect("each string leaf has a writer");
                    Ok(Encoded::Pages(writer.finish(zstd)?, FILTERED.contains(&column)))
                }
            };
            leaves.into_iter().map(encoded).collect()
        })
    }
}

impl Assembler {
    pub fn append(&mut self, group: RowGroup) -> Result<Bytes> {
        let chunk = |(encoded, column)| match encoded {
            Encoded::Chunk(chunk) => Ok(*chunk),
            Encoded::Pages(pages, with_statistics) => string_pages::chunk(column, pages, with_statistics),
        };
        let chunks: Vec<Chunk> =
            group.into_iter().zip(self.0.schema_descr().columns()).map(chunk).collect::<Result<_>>()?;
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
