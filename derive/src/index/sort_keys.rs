//! The order of the rows in an index file.

use arrow::array::RecordBatch;
use arrow::compute::SortOptions;
use arrow::row::{RowConverter, Rows, SortField};
use ghlake_query::Result;
use ghlake_query::index::file::SORT_COLUMNS;

use super::schema::index_schema;

/// Turns the sort columns of a row into bytes that compare as the row does.
pub(super) struct SortKeys {
    /// The positions of the sort columns. The first is the event's type.
    pub columns: Vec<usize>,
    converter: RowConverter,
}

impl SortKeys {
    pub fn new() -> Result<SortKeys> {
        let schema = index_schema();
        let columns = SORT_COLUMNS.iter().map(|name| schema.index_of(name)).collect::<Result<Vec<_>, _>>()?;
        // A reader gives null the last dictionary code, and recognizes a sorted column by its ascending codes.
        let options = SortOptions::default().nulls_last();
        let field = |column: &usize| SortField::new_with_options(schema.field(*column).data_type().clone(), options);
        Ok(SortKeys { converter: RowConverter::new(columns.iter().map(field).collect())?, columns })
    }

    /// The keys of all rows of `batches`, in their order.
    pub fn of(&self, batches: &[RecordBatch]) -> Result<Rows> {
        let mut keys = self.converter.empty_rows(batches.iter().map(RecordBatch::num_rows).sum(), 0);
        for batch in batches {
            self.converter.append(&mut keys, batch.project(&self.columns)?.columns())?;
        }
        Ok(keys)
    }
}
