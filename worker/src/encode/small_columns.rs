//! The columns of small values, which the Parquet crate encodes.

use parquet::column::writer::{ColumnWriterImpl, get_column_writer, get_typed_column_writer};
use parquet::data_type::{BoolType, ByteArray, ByteArrayType, DataType, Int64Type};
use parquet::errors::Result;
use parquet::file::properties::WriterPropertiesPtr;
use parquet::file::writer::{SerializedPageWriter, TrackedWrite};
use parquet::schema::types::ColumnDescPtr;

use super::{Chunk, Leaf};
use crate::parse::{Column, Row};

pub(super) struct Values {
    created_at: Gathered<Int64Type>,
    seq: Gathered<Int64Type>,
    ids: [Gathered<Int64Type>; 3],
    public: Gathered<BoolType>,
    /// Each type, and the length of its run.
    kinds: Vec<(ByteArray, usize)>,
}

impl Values {
    pub fn new(rows: usize) -> Values {
        let [created_at, seq, ids @ ..] = [(); 5].map(|()| Gathered::new(rows));
        Values { created_at, seq, ids, public: Gathered::new(rows), kinds: Vec::new() }
    }

    #[inline]
    pub fn push(&mut self, row: &Row, buffers: [&[u8]; 2]) {
        self.created_at.push(1, Some(row.created_at));
        self.seq.push(1, Some(row.seq as i64));
        self.public.push(row.public.is_some().into(), row.public);
        for (ids, id) in self.ids.iter_mut().zip(row.entities) {
            ids.push(id.map_or(0, |id| 1 + i16::from(id.is_some())), id.flatten());
        }
        let kind = row.text(Column::Type).read(buffers).unwrap_or_default();
        match self.kinds.last_mut() {
            Some((last, count)) if last.data() == kind => *count += 1,
            _ => self.kinds.push((kind.to_vec().into(), 1)),
        }
    }

    /// `None` if `leaf` is not one of these.
    pub fn chunk(&self, leaf: Leaf, column: &ColumnDescPtr, properties: &WriterPropertiesPtr) -> Option<Result<Chunk>> {
        Some(match leaf {
            Leaf::CreatedAt => self.created_at.chunk(column, properties),
            Leaf::Seq => self.seq.chunk(column, properties),
            Leaf::Id(entity) => self.ids[entity as usize].chunk(column, properties),
            Leaf::Public => self.public.chunk(column, properties),
            Leaf::Type => chunk(column, properties, |writer| write_runs(writer, &self.kinds)),
            Leaf::Text(..) => return None,
        })
    }
}

/// Each row's definition level, and the values that are not null.
struct Gathered<T: DataType> {
    levels: Vec<i16>,
    values: Vec<T::T>,
}

impl<T: DataType> Gathered<T> {
    fn new(rows: usize) -> Gathered<T> {
        Gathered { levels: Vec::with_capacity(rows), values: Vec::with_capacity(rows) }
    }

    #[inline]
    fn push(&mut self, level: i16, value: Option<T::T>) {
        self.levels.push(level);
        self.values.extend(value);
    }

    fn chunk(&self, column: &ColumnDescPtr, properties: &WriterPropertiesPtr) -> Result<Chunk> {
        chunk::<T>(column, properties, |writer| writer.write_batch(&self.values, Some(&self.levels), None).map(drop))
    }
}

fn write_runs(writer: &mut ColumnWriterImpl<'_, ByteArrayType>, runs: &[(ByteArray, usize)]) -> Result<()> {
    const STEP: usize = 64;
    let mut written = 0;
    for (kind, count) in runs {
        let (copies, end) = (vec![kind.clone(); STEP.min(*count)], written + count);
        while written < end {
            // A page ends only between two batches, and should end where those of other columns do.
            let size = (STEP - written % STEP).min(end - written);
            written += writer.write_batch(&copies[..size], Some(&[1; STEP][..size]), None)?;
        }
    }
    Ok(())
}

fn chunk<T: DataType>(
    column: &ColumnDescPtr,
    properties: &WriterPropertiesPtr,
    write: impl FnOnce(&mut ColumnWriterImpl<'_, T>) -> Result<()>,
) -> Result<Chunk> {
    let mut out = TrackedWrite::new(Vec::new());
    let pages = Box::new(SerializedPageWriter::new(&mut out));
    let mut writer = get_typed_column_writer(get_column_writer(column.clone(), properties.clone(), pages));
    write(&mut writer)?;
    let closed = writer.close()?;
    Ok((out.into_inner()?.into(), closed))
}
