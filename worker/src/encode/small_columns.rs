//! Encodes the columns that take little space, with the Parquet crate's own writers: the numbers, `public`, and `type`,
//! which is dictionary-encoded.

use ghlake_events::schema::{Leaf, StringColumn, StructColumn};
use parquet::column::writer::{ColumnWriterImpl, get_column_writer, get_typed_column_writer};
use parquet::data_type::{BoolType, ByteArray, ByteArrayType, DataType, Int64Type};
use parquet::errors::{ParquetError, Result};
use parquet::file::properties::WriterPropertiesPtr;
use parquet::file::writer::{SerializedPageWriter, TrackedWrite};
use parquet::schema::types::ColumnDescPtr;

use crate::encode::column_chunk::ColumnChunk;
use crate::parse::row::{Row, StringBuffers};

/// Collects the values of the small columns of one row group.
pub(super) struct SmallColumns {
    created_at: ColumnBuffer<Int64Type>,
    seq: ColumnBuffer<Int64Type>,
    struct_ids: [ColumnBuffer<Int64Type>; StructColumn::ALL.len()],
    public: ColumnBuffer<BoolType>,
    /// The rows are sorted by type, so the types are kept as runs: a type, and how many consecutive rows have it.
    type_runs: Vec<(ByteArray, usize)>,
}

impl SmallColumns {
    /// Whether `leaf` is one of the small columns. Every other leaf is a string column.
    pub fn contains(leaf: Leaf) -> bool {
        match leaf {
            Leaf::String(column) => column == StringColumn::Type,
            Leaf::CreatedAt | Leaf::Id(_) | Leaf::Public | Leaf::Seq => true,
        }
    }

    pub fn with_capacity(rows: usize) -> SmallColumns {
        SmallColumns {
            created_at: ColumnBuffer::with_capacity(rows),
            seq: ColumnBuffer::with_capacity(rows),
            struct_ids: StructColumn::ALL.map(|_| ColumnBuffer::with_capacity(rows)),
            public: ColumnBuffer::with_capacity(rows),
            type_runs: Vec::new(),
        }
    }

    #[inline]
    pub fn push(&mut self, row: &Row, buffers: StringBuffers<'_>) {
        self.created_at.push(1, Some(row.created_at));
        self.seq.push(1, Some(row.seq as i64));
        self.public.push(row.public.is_some().into(), row.public);
        for (column, struct_id) in self.struct_ids.iter_mut().zip(row.struct_ids) {
            // The level is 0 if the struct is null, 1 if only its id is null, and 2 otherwise.
            let definition_level = struct_id.map_or(0, |id| 1 + i16::from(id.is_some()));
            column.push(definition_level, struct_id.flatten());
        }
        let event_type = row.string(StringColumn::Type).resolve(buffers).unwrap_or_default();
        match self.type_runs.last_mut() {
            Some((run_type, run_length)) if run_type.data() == event_type => *run_length += 1,
            _ => self.type_runs.push((event_type.to_vec().into(), 1)),
        }
    }

    /// Encodes the values of `leaf`, which must be one of the small columns.
    pub fn encode(
        &self,
        leaf: Leaf,
        descriptor: &ColumnDescPtr,
        properties: &WriterPropertiesPtr,
    ) -> Result<ColumnChunk> {
        match leaf {
            Leaf::CreatedAt => self.created_at.encode(descriptor, properties),
            Leaf::Seq => self.seq.encode(descriptor, properties),
            Leaf::Id(parent) => self.struct_ids[parent as usize].encode(descriptor, properties),
            Leaf::Public => self.public.encode(descriptor, properties),
            Leaf::String(StringColumn::Type) => {
                encode_chunk(descriptor, properties, |writer| write_runs(writer, &self.type_runs))
            }
            Leaf::String(_) => Err(ParquetError::General(format!("{} is not a small column", leaf.path()))),
        }
    }
}

/// One column in the form that the Parquet crate takes: a definition level for each row, and the values that are not
/// null.
struct ColumnBuffer<T: DataType> {
    definition_levels: Vec<i16>,
    values: Vec<T::T>,
}

impl<T: DataType> ColumnBuffer<T> {
    fn with_capacity(rows: usize) -> ColumnBuffer<T> {
        ColumnBuffer { definition_levels: Vec::with_capacity(rows), values: Vec::with_capacity(rows) }
    }

    #[inline]
    fn push(&mut self, definition_level: i16, value: Option<T::T>) {
        self.definition_levels.push(definition_level);
        self.values.extend(value);
    }

    fn encode(&self, descriptor: &ColumnDescPtr, properties: &WriterPropertiesPtr) -> Result<ColumnChunk> {
        encode_chunk::<T>(descriptor, properties, |writer| {
            writer.write_batch(&self.values, Some(&self.definition_levels), None)?;
            Ok(())
        })
    }
}

/// Writes each value of `runs` as many times as its run is long.
fn write_runs(writer: &mut ColumnWriterImpl<'_, ByteArrayType>, runs: &[(ByteArray, usize)]) -> Result<()> {
    const BATCH_ROWS: usize = 64;
    let mut rows_written = 0;
    for (value, run_length) in runs {
        let copies = vec![value.clone(); BATCH_ROWS.min(*run_length)];
        let run_end = rows_written + run_length;
        while rows_written < run_end {
            // The writer ends a page only between two batches. Ending batches at multiples of `BATCH_ROWS` makes the
            // pages end at the same rows as those of the other columns.
            let batch_rows = (BATCH_ROWS - rows_written % BATCH_ROWS).min(run_end - rows_written);
            rows_written += writer.write_batch(&copies[..batch_rows], Some(&[1; BATCH_ROWS][..batch_rows]), None)?;
        }
    }
    Ok(())
}

/// Makes a column chunk of the values that `write_values` writes.
fn encode_chunk<T: DataType>(
    descriptor: &ColumnDescPtr,
    properties: &WriterPropertiesPtr,
    write_values: impl FnOnce(&mut ColumnWriterImpl<'_, T>) -> Result<()>,
) -> Result<ColumnChunk> {
    let mut out = TrackedWrite::new(Vec::new());
    let page_writer = Box::new(SerializedPageWriter::new(&mut out));
    let mut writer = get_typed_column_writer(get_column_writer(descriptor.clone(), properties.clone(), page_writer));
    write_values(&mut writer)?;
    let metadata = writer.close()?;
    Ok(ColumnChunk { bytes: out.into_inner()?.into(), metadata })
}
