//! From a query's rows to the Parquet files of a derived table.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::Arc;

use arrow::array::{AsArray, BooleanArray, RecordBatch};
use arrow::compute::filter_record_batch;
use arrow::datatypes::{DataType, Date32Type, Field, FieldRef, Schema, SchemaRef, TimeUnit};
use futures::TryStreamExt;
use ghlake_table::layout::timed_id;
use ghlake_table::log::Definition;
use ghlake_table::schema::ARCHIVE_DATE;
use ghlake_table::store::NewFile;
use ghlake_table::{Lake, LiveFile, causes};
use parquet::arrow::ArrowWriter;
use parquet::basic::{Compression, ZstdLevel};
use parquet::file::properties::WriterProperties;

use crate::engine::Batches;
use crate::error::{Error, Result};
use crate::read::{batch_of, conform};

/// The most dates that one day's rows may be split over. Each is a file that is open.
const MAX_DATES: usize = 1000;

type Partition = Vec<(String, Option<String>)>;

/// The columns of `query` in types that every Delta reader knows, with `archive_date` if that is the `group`.
pub(super) fn stored_schema(query: &Schema, group: Option<&str>, split: Option<&str>) -> Result<SchemaRef> {
    let mut fields = query.fields().iter().map(stored_field).collect::<Result<Vec<_>>>()?;
    if group == Some(ARCHIVE_DATE) && query.index_of(ARCHIVE_DATE).is_err() {
        fields.push(Field::new(ARCHIVE_DATE, DataType::Date32, true));
    }
    let mut names = HashSet::new();
    if let Some(twin) = fields.iter().find(|field| !names.insert(field.name().to_lowercase())) {
        return Err(Error::Invalid(format!("two columns are named `{}`", twin.name())));
    }
    for column in group.into_iter().chain(split) {
        if !fields.iter().any(|field| field.name() == column && *field.data_type() == DataType::Date32) {
            return Err(Error::Invalid(format!("`{column}` must be a DATE column of the query's result")));
        }
    }
    if fields.len() == group.iter().chain(&split).count() {
        return Err(Error::Invalid("the query needs a column beside the dates that partition it".into()));
    }
    Ok(Schema::new(fields).into())
}

fn stored_field(field: &FieldRef) -> Result<Field> {
    use DataType::*;
    let name = field.name();
    if name.is_empty() || name.contains(|it: char| it.is_control() || " ,;{}()=".contains(it)) {
        return Err(Error::Invalid(format!("Delta allows no column named {name:?}; rename it with AS")));
    }
    let kind = match field.data_type() {
        UInt8 | UInt16 | UInt32 | UInt64 => Int64,
        Timestamp(..) => Timestamp(TimeUnit::Microsecond, Some("UTC".into())),
        Date64 => Date32,
        BinaryView | LargeBinary => Binary,
        Dictionary(_, value) if value.is_string() => Utf8,
        Struct(fields) => Struct(fields.iter().map(stored_field).collect::<Result<_>>()?),
        List(item) => List(stored_field(item)?.with_name("element").into()),
        kind @ (Boolean | Int8 | Int16 | Int32 | Int64 | Float32 | Float64 | Utf8 | Binary | Date32) => kind.clone(),
        kind @ Decimal128(_, 0..) => kind.clone(),
        kind => return Err(Error::Invalid(format!("Delta has no type {kind} for the column `{name}`; CAST it"))),
    };
    Ok(Field::new(name, kind, true))
}

pub(super) struct Files<'a> {
    pub lake: &'a Lake,
    pub table: &'a str,
    pub definition: &'a Definition,
    pub began_ms: i64,
}

struct OpenFile {
    path: String,
    writer: ArrowWriter<Vec<u8>>,
    file: NewFile,
}

impl Files<'_> {
    /// Writes one durable file for each partition of `rows`, all of which must be in `group`.
    pub async fn write(&self, group: Option<(&str, &Option<String>)>, mut rows: Batches) -> Result<Vec<LiveFile>> {
        let Definition { schema, partition_columns, .. } = self.definition;
        let stored = schema.fields().iter().filter(|field| !partition_columns.contains(field.name()));
        let stored: SchemaRef = Schema::new(stored.cloned().collect::<Vec<_>>()).into();
        let mut open = BTreeMap::new();
        while let Some(batch) = rows.stream.try_next().await? {
            for (partition, part) in self.partitions(group, batch)? {
                let column =
                    |field: &FieldRef| conform(part.column(part.schema().index_of(field.name())?), field.data_type());
                let columns = stored.fields().iter().map(column).collect::<Result<_, _>>()?;
                let file = match (open.len(), open.entry(partition)) {
                    (_, Entry::Occupied(file)) => file.into_mut(),
                    (MAX_DATES.., _) => {
                        return Err(Error::Invalid(format!("one day's rows have over {MAX_DATES} dates to merge by")));
                    }
                    (_, Entry::Vacant(place)) => {
                        let file = self.open(place.key(), &stored)?;
                        place.insert(file)
                    }
                };
                file.writer.write(&batch_of(&stored, columns, part.num_rows())?).map_err(unwritten)?;
                file.hand_on().await?;
            }
        }
        let mut files = Vec::new();
        for (partition, mut open) in open {
            let rows = open.writer.finish().map_err(unwritten)?.file_metadata().num_rows();
            open.hand_on().await?;
            let (size, stats) = (open.file.finish().await?, serde_json::json!({"numRecords": rows}).to_string());
            files.push(LiveFile { path: open.path, size, modified_ms: self.began_ms, partition, stats: Some(stats) });
        }
        Ok(files)
    }

    fn partitions(
        &self,
        group: Option<(&str, &Option<String>)>,
        batch: RecordBatch,
    ) -> Result<Vec<(Partition, RecordBatch)>> {
        let spell = |date: Option<i32>| date.and_then(Date32Type::to_naive_date_opt).map(|date| date.to_string());
        let dates = |column: &str| batch.column_by_name(column).and_then(|it| it.as_primitive_opt::<Date32Type>());
        let distinct = |column: &str| dates(column).into_iter().flatten().collect::<BTreeSet<_>>();
        let mut partition = Partition::new();
        if let Some((column, value)) = group {
            if distinct(column).into_iter().any(|date| spell(date) != *value) {
                return Err(Error::Invalid(format!("the query must pass `{column}` on as it is")));
            }
            partition.push((column.into(), value.clone()));
        }
        let Some(column) = self.definition.partition_columns.get(partition.len()) else {
            return Ok((batch.num_rows() > 0).then_some((partition, batch)).into_iter().collect());
        };
        let part = |date| {
            let wanted: BooleanArray = dates(column).into_iter().flatten().map(|it| Some(it == date)).collect();
            Ok(([&partition[..], &[(column.clone(), spell(date))]].concat(), filter_record_batch(&batch, &wanted)?))
        };
        distinct(column).into_iter().map(part).collect()
    }

    fn open(&self, partition: &Partition, schema: &SchemaRef) -> Result<OpenFile> {
        // The log has the values, so a folder's name is only for people, and needs no escaping.
        let folder =
            |(_, date): &(String, Option<String>)| format!("{}/", date.as_deref().unwrap_or("null").replace('+', ""));
        let path = format!("{}{}.parquet", partition.iter().map(folder).collect::<String>(), timed_id(self.began_ms));
        let properties = WriterProperties::builder()
            .set_compression(Compression::ZSTD(ZstdLevel::default()))
            .set_max_row_group_bytes(Some(32 << 20));
        let writer =
            ArrowWriter::try_new(Vec::new(), Arc::clone(schema), Some(properties.build())).map_err(unwritten)?;
        Ok(OpenFile { file: NewFile::new(self.lake, format!("{}/{path}", self.table).into()), path, writer })
    }
}

impl OpenFile {
    async fn hand_on(&mut self) -> Result<()> {
        let bytes = std::mem::take(self.writer.inner_mut());
        if !bytes.is_empty() {
            self.file.write(bytes.into()).await?;
        }
        Ok(())
    }
}

fn unwritten(error: parquet::errors::ParquetError) -> Error {
    Error::Failed(format!("cannot encode the rows: {}", causes(&error)))
}
