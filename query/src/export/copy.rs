//! Arrow's types and values in PostgreSQL's spelling, for the text format of `COPY`.

use std::fmt::Write;

use arrow::array::{Array, RecordBatch};
use arrow::datatypes::DataType;
use arrow::error::ArrowError;
use arrow::json::writer::{EncoderOptions, make_encoder};
use arrow::util::display::{ArrayFormatter, FormatOptions};

pub(super) fn sql_type(kind: &DataType) -> &'static str {
    match kind {
        DataType::Boolean => "boolean",
        DataType::Int8 | DataType::Int16 => "smallint",
        DataType::Int32 => "integer",
        DataType::Int64 => "bigint",
        DataType::Float32 => "real",
        DataType::Float64 => "double precision",
        DataType::Decimal128(..) => "numeric",
        DataType::Date32 => "date",
        DataType::Timestamp(_, Some(_)) => "timestamptz",
        DataType::Timestamp(_, None) => "timestamp",
        DataType::Binary => "bytea",
        // Not `jsonb`, which refuses `\u0000`.
        kind if kind.is_nested() => "json",
        _ => "text",
    }
}

/// Appends the rows of `batch`, each followed by `end`.
pub(super) fn write_rows(batch: &RecordBatch, end: &str, out: &mut Vec<u8>) -> Result<(), ArrowError> {
    let (json, plain) = (EncoderOptions::default().with_explicit_nulls(true), FormatOptions::new());
    let mut columns = Vec::new();
    for (field, array) in batch.schema_ref().fields().iter().zip(batch.columns()) {
        let nested = array.data_type().is_nested().then(|| make_encoder(field, array, &json)).transpose()?;
        columns.push((array, nested, ArrayFormatter::try_new(array, &plain)?));
    }
    let (mut text, mut bytes) = (String::new(), Vec::new());
    for row in 0..batch.num_rows() {
        for (array, nested, formatter) in &mut columns {
            if array.is_null(row) {
                out.extend(b"\\N");
            } else if let Some(encoder) = nested {
                bytes.clear();
                encoder.encode(row, &mut bytes);
                escape(&bytes, out);
            } else {
                text.clear();
                let _ = text.write_str(if *array.data_type() == DataType::Binary { "\\x" } else { "" });
                formatter.value(row).write(&mut text)?;
                escape(text.as_bytes(), out);
            }
            out.push(b'\t');
        }
        out.extend(end.as_bytes());
    }
    Ok(())
}

/// PostgreSQL's text cannot hold a NUL, so that is spelled `\x00`, as a repaired byte is.
fn escape(text: &[u8], out: &mut Vec<u8>) {
    for byte in text {
        match byte {
            b'\\' => out.extend(b"\\\\"),
            b'\n' => out.extend(b"\\n"),
            b'\r' => out.extend(b"\\r"),
            b'\t' => out.extend(b"\\t"),
            0 => out.extend(b"\\\\x00"),
            byte => out.push(*byte),
        }
    }
}
