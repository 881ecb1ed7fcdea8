//! From pieces of Parquet files to batches of a table's columns.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use arrow::array::{
    Array, ArrayRef, AsArray, RecordBatch, RecordBatchOptions, StringArray, StructArray, UInt32Array, new_null_array,
};
use arrow::compute::{CastOptions, cast_with_options, take};
use arrow::datatypes::{DataType, Field, FieldRef, Fields, Schema, SchemaRef};
use arrow::error::ArrowError;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};
use ghlake_table::store::ParquetFile;
use ghlake_table::{LiveFile, causes};
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions, RowSelection};
use parquet::arrow::async_reader::ParquetRecordBatchStream;
use parquet::arrow::{ParquetRecordBatchStreamBuilder, ProjectionMask};
use parquet::errors::ParquetError;
use parquet::file::metadata::{PageIndexPolicy, ParquetMetaData};

use crate::error::{Error, Result};
use crate::table::{Piece, Table};

/// Tells from a file's statistics which of its rows cannot match a filter.
pub(crate) trait Sieve: Send + Sync {
    /// Those of `groups` that may hold a match.
    fn row_groups<'a>(&'a self, footer: &'a ParquetMetaData, groups: Vec<usize>) -> Vec<usize>;
    /// The rows of `groups` whose pages may hold a match.
    fn pages<'a>(&'a self, footer: &'a ParquetMetaData, groups: &'a [usize]) -> Option<RowSelection>;
}

/// How to read a table.
#[derive(Clone)]
pub(crate) struct Reading {
    pub table: Arc<Table>,
    /// Some of the table's columns, perhaps with string views for strings.
    pub schema: SchemaRef,
    /// The struct columns of which only some fields are needed. The others come as null.
    pub fields: BTreeMap<String, BTreeSet<String>>,
    pub sieve: Option<Arc<dyn Sieve>>,
    pub batch_rows: usize,
    pub tally: Arc<Tally>,
}

/// What was read, and what could have been.
#[derive(Debug, Default)]
pub(crate) struct Tally {
    /// Of the table.
    pub files: Share,
    /// Of the files that were read.
    pub row_groups: Share,
    /// Of the row groups that were read: what pages were skipped shows here.
    pub rows: Share,
    /// Of the row groups that were read, compressed: what columns were left out shows here.
    pub column_bytes: Share,
}

#[derive(Debug, Default)]
pub(crate) struct Share {
    read: AtomicU64,
    all: AtomicU64,
}

impl Share {
    pub fn add(&self, read: usize, all: usize) {
        self.read.fetch_add(read as u64, Ordering::Relaxed);
        self.all.fetch_add(all as u64, Ordering::Relaxed);
    }
}

impl Tally {
    /// Each measure's name, how much was read, and how much was skipped.
    pub fn lines(&self) -> [(&'static str, u64, u64); 4] {
        let Tally { files, row_groups, rows, column_bytes } = self;
        [("files", files), ("row_groups", row_groups), ("rows", rows), ("column_bytes", column_bytes)].map(
            |(name, share)| {
                let read = share.read.load(Ordering::Relaxed);
                (name, read, share.all.load(Ordering::Relaxed).saturating_sub(read))
            },
        )
    }
}

impl Reading {
    pub fn new(table: Arc<Table>, schema: SchemaRef, tally: Arc<Tally>) -> Reading {
        Reading { table, schema, fields: BTreeMap::new(), sieve: None, batch_rows: 1024, tally }
    }

    pub fn stream(self, pieces: Vec<Piece>) -> BoxStream<'static, Result<RecordBatch>> {
        let reading = Arc::new(self);
        let open = move |piece: Piece| {
            let reading = reading.clone();
            async move {
                let file = piece.file;
                let batches = reading.open(piece).await?;
                Ok::<_, Error>(batches.map(move |batch| {
                    let file = &reading.table.files[file];
                    Ok(reading.complete(file, &batch.map_err(|error| reading.failed(file, &error))?)?)
                }))
            }
        };
        // The next footer is fetched while this file is read.
        stream::iter(pieces).map(open).buffered(2).try_flatten().boxed()
    }

    async fn open(&self, piece: Piece) -> Result<ParquetRecordBatchStream<ParquetFile>> {
        let (snapshot, file) = (&self.table.snapshot, &self.table.files[piece.file]);
        let source = ParquetFile::new(snapshot.lake(), file.location(snapshot.table())?, file.size);
        self.plan(source, &piece).await.map_err(|error| self.failed(file, &error))
    }

    async fn plan(
        &self,
        mut source: ParquetFile,
        piece: &Piece,
    ) -> Result<ParquetRecordBatchStream<ParquetFile>, ParquetError> {
        let pages = if self.sieve.is_some() { PageIndexPolicy::Optional } else { PageIndexPolicy::Skip };
        let options = ArrowReaderOptions::new().with_skip_arrow_metadata(true).with_page_index_policy(pages);
        let mut metadata = ArrowReaderMetadata::load_async(&mut source, options.clone()).await?;
        let footer = metadata.metadata().clone();
        if self.schema.flattened_fields().iter().any(|field| field.data_type() == &DataType::Utf8View) {
            let viewed = with_strings(metadata.schema().fields(), &DataType::Utf8View);
            metadata = ArrowReaderMetadata::try_new(footer.clone(), options.with_schema(Schema::new(viewed).into()))?;
        }

        let middle = |group: &parquet::file::metadata::RowGroupMetaData| {
            group.columns().first().map_or(0, |chunk| chunk.byte_range().0) + group.compressed_size() as u64 / 2
        };
        let own: Vec<usize> =
            (0..footer.num_row_groups()).filter(|at| piece.bytes.contains(&middle(footer.row_group(*at)))).collect();
        let groups = self.sieve.as_ref().map_or(own.clone(), |sieve| sieve.row_groups(&footer, own.clone()));
        let selection = self.sieve.as_ref().and_then(|sieve| sieve.pages(&footer, &groups));
        let columns = footer.file_metadata().schema_descr();
        let leaves: Vec<usize> =
            (0..columns.num_columns()).filter(|at| self.needs(columns.column(*at).path().parts())).collect();

        self.tally.row_groups.add(groups.len(), own.len());
        let rows = groups.iter().map(|at| footer.row_group(*at).num_rows() as usize).sum();
        self.tally.rows.add(selection.as_ref().map_or(rows, RowSelection::row_count), rows);
        for group in groups.iter().map(|at| footer.row_group(*at)) {
            let bytes = leaves.iter().map(|leaf| group.column(*leaf).compressed_size() as usize).sum();
            self.tally.column_bytes.add(bytes, group.compressed_size() as usize);
        }

        let builder = ParquetRecordBatchStreamBuilder::new_with_metadata(source, metadata)
            .with_projection(ProjectionMask::leaves(columns, leaves))
            .with_row_groups(groups)
            .with_batch_size(self.batch_rows);
        selection.into_iter().fold(builder, |builder, selection| builder.with_row_selection(selection)).build()
    }

    fn needs(&self, path: &[String]) -> bool {
        let Some((column, below)) = path.split_first() else { return false };
        let field_needed =
            self.fields.get(column).zip(below.first()).is_none_or(|(needed, field)| needed.contains(field));
        field_needed
            && self.schema.field_with_name(column).is_ok()
            && !self.table.snapshot.partition_columns().contains(column)
    }

    /// Adds the partition columns, and nulls for what the file lacks.
    fn complete(&self, file: &LiveFile, batch: &RecordBatch) -> Result<RecordBatch, ArrowError> {
        let rows = batch.num_rows();
        let column = |field: &FieldRef| match (file.partition_value(field.name()), batch.column_by_name(field.name())) {
            (Some(value), _) => {
                let value = conform(&(Arc::new(StringArray::from(vec![value])) as ArrayRef), field.data_type())?;
                take(&value, &UInt32Array::from(vec![0; rows]), None)
            }
            (None, Some(array)) => conform(array, field.data_type()),
            (None, None) => Ok(new_null_array(field.data_type(), rows)),
        };
        batch_of(&self.schema, self.schema.fields().iter().map(column).collect::<Result<_, _>>()?, rows)
    }

    fn failed(&self, file: &LiveFile, error: &ParquetError) -> Error {
        let (table, version) = (self.table.snapshot.table(), self.table.snapshot.version());
        match error {
            ParquetError::External(cause)
                if matches!(cause.downcast_ref(), Some(object_store::Error::NotFound { .. })) =>
            {
                Error::NotFound(format!(
                    "the file {} of `{table}` version {version} is gone; has a vacuum removed it?",
                    file.path
                ))
            }
            error => Error::Failed(format!("cannot read {table}/{}: {}", file.path, causes(error))),
        }
    }
}

pub(crate) fn batch_of(schema: &SchemaRef, columns: Vec<ArrayRef>, rows: usize) -> Result<RecordBatch, ArrowError> {
    RecordBatch::try_new_with_options(schema.clone(), columns, &RecordBatchOptions::new().with_row_count(Some(rows)))
}

/// `array` as `kind`. The fields of structs are matched by name, and those that it lacks are null.
pub(crate) fn conform(array: &ArrayRef, kind: &DataType) -> Result<ArrayRef, ArrowError> {
    match (array.as_struct_opt(), kind) {
        _ if array.data_type() == kind => Ok(array.clone()),
        (Some(parent), DataType::Struct(fields)) => {
            let child = |field: &FieldRef| match parent.column_by_name(field.name()) {
                Some(child) => conform(child, field.data_type()),
                None => Ok(new_null_array(field.data_type(), parent.len())),
            };
            let children = fields.iter().map(child).collect::<Result<_, _>>()?;
            Ok(Arc::new(StructArray::try_new_with_length(
                fields.clone(),
                children,
                parent.nulls().cloned(),
                parent.len(),
            )?))
        }
        _ => cast_with_options(array, kind, &CastOptions { safe: false, ..Default::default() }),
    }
}

/// `fields` with `text` as the type of every string, in structs and lists too.
pub(crate) fn with_strings(fields: &Fields, text: &DataType) -> Fields {
    fn retype(field: &FieldRef, text: &DataType) -> Field {
        field.as_ref().clone().with_data_type(match field.data_type() {
            DataType::Utf8 | DataType::Utf8View | DataType::LargeUtf8 => text.clone(),
            DataType::Struct(fields) => DataType::Struct(with_strings(fields, text)),
            DataType::List(item) => DataType::List(retype(item, text).into()),
            other => other.clone(),
        })
    }
    fields.iter().map(|field| retype(field, text)).collect()
}
