//! Counts the values that do not fit their columns. No such value is lost, but if an hour has many of them, queries on
//! that column give wrong answers, and so the job's report has to say so.

use ghlake_events::schema::{ID, StringColumn, StructColumn};
use ghlake_proto::Hour;
use ghlake_proto::v1::TypeMismatch;

/// A column is reported if this many rows of an hour have a mismatch in it.
const MANY_ROWS: u64 = 100;
/// In a small hour, it is enough that one row in this many has.
const ONE_ROW_IN: u64 = 10;

/// A column, or a field of a struct column.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Column {
    Public,
    String(StringColumn),
    Struct(StructColumn),
    StructId(StructColumn),
}

impl Column {
    /// The name as it is written in SQL.
    fn name(self) -> String {
        match self {
            Column::Public => "public".into(),
            Column::String(field) if let Some(parent) = field.parent() => format!("{}.{}", parent.name(), field.name()),
            Column::String(column) => column.name().into(),
            Column::Struct(column) => column.name().into(),
            Column::StructId(column) => format!("{}.{ID}", column.name()),
        }
    }
}

/// Says that the record with this `seq` has a value that does not fit `column`.
#[derive(Debug)]
pub(super) struct Mismatch {
    pub seq: u64,
    pub column: Column,
}

/// For each column, the number of an hour's rows that have a mismatch in it.
#[derive(Default)]
pub(super) struct MismatchCounts(Vec<(Column, u64)>);

impl MismatchCounts {
    /// Counts one more row for `column`.
    pub fn add(&mut self, column: Column) {
        match self.0.iter_mut().find(|(counted, _)| *counted == column) {
            Some((_, rows)) => *rows += 1,
            None => self.0.push((column, 1)),
        }
    }

    /// The columns that have a mismatch in many of the hour's `total_rows`.
    pub fn report(&self, hour: Hour, total_rows: u64) -> Vec<TypeMismatch> {
        let mut report = Vec::new();
        for &(column, rows) in &self.0 {
            if rows >= MANY_ROWS || rows * ONE_ROW_IN >= total_rows {
                report.push(TypeMismatch { column: column.name(), rows, hours: vec![hour.to_string()] });
            }
        }
        report
    }
}
