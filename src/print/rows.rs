//! The rows of a query or scan, streamed in the format that was asked for.

use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, StringArray};
use arrow::datatypes::{FieldRef, SchemaRef};
use arrow::error::ArrowError;
use arrow::json::writer::{EncoderOptions, LineDelimited, make_encoder};
use arrow::util::display::{ArrayFormatter, FormatOptions};
use clap::{Args, ValueEnum};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use parquet::arrow::ArrowWriter;
use parquet::basic::{Compression, ZstdLevel};
use parquet::file::properties::WriterProperties;

use super::sink::Sink;
use super::table::Table;
use crate::failure::{Failure, Result};

pub struct Rows {
    pub schema: SchemaRef,
    pub batches: BoxStream<'static, Result<RecordBatch>>,
}

impl From<ghlake_client::Batches> for Rows {
    fn from(batches: ghlake_client::Batches) -> Rows {
        Rows { schema: batches.schema(), batches: batches.err_into().boxed() }
    }
}

impl From<ghlake_query::Batches> for Rows {
    fn from(batches: ghlake_query::Batches) -> Rows {
        Rows { schema: batches.schema, batches: batches.stream.err_into().boxed() }
    }
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Format {
    Table,
    Csv,
    Jsonl,
    Parquet,
    /// An Arrow IPC stream
    Arrow,
}

#[derive(Args)]
#[command(next_help_heading = "Output")]
pub struct Output {
    /// [default: by the ending of --output, or else table]
    #[arg(long)]
    format: Option<Format>,
    /// Write to this file, which appears when it is complete
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// In CSV, do not put ' before text that a spreadsheet would run as a formula
    #[arg(long)]
    no_formula_guard: bool,
}

impl Output {
    fn format(&self) -> Format {
        let by_ending = || Format::from_str(self.output.as_ref()?.extension()?.to_str()?, true).ok();
        self.format.or_else(by_ending).unwrap_or(Format::Table)
    }

    fn is_terminal(&self) -> bool {
        self.output.is_none() && io::stdout().is_terminal()
    }

    pub fn check(&self) -> Result {
        if matches!(self.format(), Format::Parquet | Format::Arrow) && self.is_terminal() {
            return Err(Failure::usage("this format is binary; give --output FILE, or redirect stdout"));
        }
        Ok(())
    }

    /// A plan is a few cells of many lines each, which a table would mangle.
    pub async fn write_plan(&self, mut rows: Rows) -> Result {
        if self.format() != Format::Table || self.output.is_some() {
            return self.write(rows).await;
        }
        while let Some(batch) = rows.batches.try_next().await? {
            let plans = batch.columns().last().and_then(|plans| plans.as_string_opt::<i32>());
            plans.into_iter().flatten().flatten().flat_map(str::lines).try_for_each(super::line)?;
        }
        Ok(())
    }

    pub async fn write(&self, rows: Rows) -> Result {
        let mut sink = Sink::open(self.output.as_deref())?;
        let written = self.encode(rows, &mut sink).await;
        sink.finish(written)
    }

    async fn encode(&self, mut rows: Rows, out: &mut Sink) -> Result {
        let fields = rows.schema.fields().clone();
        match self.format() {
            Format::Table => {
                let columns = fields.iter().map(|field| (field.name().clone(), field.data_type().is_numeric()));
                let mut table = Table::new(out, columns, self.is_terminal());
                while let Some(batch) = rows.batches.try_next().await? {
                    let columns =
                        fields.iter().zip(batch.columns()).map(nested_as_json).collect::<Result<Vec<_>, _>>()?;
                    let options = FormatOptions::new().with_null("NULL");
                    let cells = columns
                        .iter()
                        .map(|it| ArrayFormatter::try_new(it, &options))
                        .collect::<Result<Vec<_>, _>>()?;
                    for row in 0..batch.num_rows() {
                        table.push(cells.iter().map(|column| column.value(row).to_string()).collect())?;
                    }
                }
                Ok(table.finish()?)
            }
            Format::Csv => {
                let mut writer = arrow::csv::Writer::new(out);
                let mut batch = Some(RecordBatch::new_empty(rows.schema));
                while let Some(next) = batch {
                    writer.write(&self.for_csv(&next)?)?;
                    batch = rows.batches.try_next().await?;
                }
                Ok(())
            }
            Format::Jsonl => {
                let mut writer =
                    arrow::json::WriterBuilder::new().with_explicit_nulls(true).build::<_, LineDelimited>(out);
                while let Some(batch) = rows.batches.try_next().await? {
                    writer.write(&batch)?;
                }
                Ok(writer.finish()?)
            }
            Format::Parquet => {
                let zstd = Compression::ZSTD(ZstdLevel::default());
                let properties =
                    WriterProperties::builder().set_compression(zstd).set_max_row_group_bytes(Some(32 << 20));
                let mut writer =
                    ArrowWriter::try_new(out, rows.schema, Some(properties.build())).map_err(Failure::failed)?;
                while let Some(batch) = rows.batches.try_next().await? {
                    writer.write(&batch).map_err(Failure::failed)?;
                }
                writer.close().map(drop).map_err(Failure::failed)
            }
            Format::Arrow => {
                let mut writer = arrow::ipc::writer::StreamWriter::try_new(out, &rows.schema)?;
                while let Some(batch) = rows.batches.try_next().await? {
                    writer.write(&batch)?;
                }
                Ok(writer.finish()?)
            }
        }
    }

    fn for_csv(&self, batch: &RecordBatch) -> Result<RecordBatch, ArrowError> {
        let guard = |text: &str| match text.starts_with(['=', '+', '-', '@', '\t', '\r']) && !self.no_formula_guard {
            true => format!("'{text}"),
            false => text.to_owned(),
        };
        let column = |(field, array): (&FieldRef, &ArrayRef)| {
            let array = match array.as_string_opt::<i32>() {
                Some(texts) => Arc::new(texts.iter().map(|text| text.map(guard)).collect::<StringArray>()),
                None => nested_as_json((field, array))?,
            };
            Ok((guard(field.name()), array))
        };
        let columns = batch.schema_ref().fields().iter().zip(batch.columns()).map(column);
        RecordBatch::try_from_iter(columns.collect::<Result<Vec<_>, ArrowError>>()?)
    }
}

/// A struct or list as JSON text, and any other column as it is.
fn nested_as_json((field, array): (&FieldRef, &ArrayRef)) -> Result<ArrayRef, ArrowError> {
    if !array.data_type().is_nested() {
        return Ok(array.clone());
    }
    let options = EncoderOptions::default().with_explicit_nulls(true);
    let mut encoder = make_encoder(field, array, &options)?;
    let cell = |row| {
        array.is_valid(row).then(|| {
            let mut json = Vec::new();
            encoder.encode(row, &mut json);
            String::from_utf8_lossy(&json).into_owned()
        })
    };
    Ok(Arc::new((0..array.len()).map(cell).collect::<StringArray>()))
}

impl From<ArrowError> for Failure {
    fn from(error: ArrowError) -> Failure {
        Failure::failed(format!("cannot write the rows: {error}"))
    }
}
