//! Turns batches of the events table into batches of the views' source.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::compute::filter_record_batch;
use arrow::datatypes::{Fields, Schema, SchemaRef};
use datafusion::catalog::Session;
use datafusion::common::DFSchema;
use datafusion::common::cast::as_boolean_array;
use datafusion::error::Result;
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::utils::conjunction;
use datafusion::physical_expr::PhysicalExpr;

use super::details::Detail;
use super::event::{Event, EventBatch};
use super::stored::{stored_path, stored_values};
use crate::cast::new_batch;

pub(super) struct Converter {
    /// The columns that a query wants.
    pub schema: SchemaRef,
    stored_schema: SchemaRef,
    details: Vec<&'static Detail>,
    /// The query's filters on stored columns. They spare parsing the payloads of the rows that fail them.
    early_filter: Option<Arc<dyn PhysicalExpr>>,
}

impl Converter {
    /// A converter of all rows.
    pub fn new(schema: SchemaRef) -> Converter {
        let stored_fields = schema.fields().iter().filter(|field| stored_path(field.name()).is_some());
        let stored_schema = Arc::new(Schema::new(stored_fields.cloned().collect::<Fields>()));
        let details = schema.fields().iter().filter_map(|field| Detail::named(field.name())).collect();
        Converter { schema, stored_schema, details, early_filter: None }
    }

    /// Lets the converter leave out rows that fail one of `filters`, where that saves work.
    pub fn with_filters(mut self, session: &dyn Session, filters: &[Expr]) -> Result<Converter> {
        let is_stored = |name: &str| self.stored_schema.index_of(name).is_ok();
        let needs_no_details = |filter: &&Expr| filter.column_refs().iter().all(|column| is_stored(&column.name));
        if !self.details.is_empty()
            && let Some(filter) = conjunction(filters.iter().filter(needs_no_details).cloned())
        {
            // All filters are applied again, so one that cannot be planned here can be left out.
            let input = DFSchema::try_from(self.stored_schema.clone())?;
            self.early_filter = session.create_physical_expr(filter, &input).ok();
        }
        Ok(self)
    }

    /// The paths in the events table of the stored columns that are wanted.
    pub fn stored_paths(&self) -> BTreeSet<&'static str> {
        self.stored_schema.fields().iter().filter_map(|field| stored_path(field.name())).collect()
    }

    /// The paths in the events table that have to be read from every file. Filling gaps can take more.
    pub fn inputs(&self) -> BTreeSet<&'static str> {
        let mut paths = self.stored_paths();
        paths.extend(self.details.iter().flat_map(|detail| detail.inputs()));
        paths
    }

    pub fn convert(&self, mut events: RecordBatch) -> Result<RecordBatch> {
        let stored_columns = self.stored_schema.fields().iter().map(|field| stored_values(field.name(), &events));
        let mut stored = new_batch(&self.stored_schema, stored_columns.collect::<Result<_>>()?, events.num_rows())?;
        if self.details.is_empty() {
            return Ok(stored);
        }
        if let Some(filter) = &self.early_filter {
            let passes = filter.evaluate(&stored)?.into_array(stored.num_rows())?;
            stored = filter_record_batch(&stored, as_boolean_array(&passes)?)?;
            events = filter_record_batch(&events, as_boolean_array(&passes)?)?;
        }

        let batch = EventBatch::new(&events);
        let parsed: Vec<Event> = (0..events.num_rows()).map(|row| batch.event(row)).collect();
        let mut columns = Vec::new();
        let mut stored_columns = stored.columns().iter().cloned();
        for field in self.schema.fields() {
            match Detail::named(field.name()) {
                Some(detail) => columns.push(detail.values(&parsed)?),
                None => columns.extend(stored_columns.next()),
            }
        }
        Ok(new_batch(&self.schema, columns, parsed.len())?)
    }
}
