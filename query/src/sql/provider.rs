//! Presents file splits of a table to DataFusion as a table.

use std::sync::Arc;

use arrow::datatypes::{DataType, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableType};
use datafusion::physical_plan::ExecutionPlan;

use super::prune::Pruner;
use super::read_exec::ReadExec;
use crate::cast::with_string_type;
use crate::read::{ScanMetrics, SplitReader};
use crate::split::{FileSplit, divide_evenly};
use crate::table::{Table, WHOLE_TABLE};

#[derive(Debug)]
pub(super) struct LakeTableProvider {
    table: Arc<Table>,
    splits: Vec<FileSplit>,
    schema: SchemaRef,
    /// Where to count what is read. If it is `None`, each read of the table in a plan gets metrics of its own.
    metrics: Option<Arc<ScanMetrics>>,
}

impl LakeTableProvider {
    /// A provider of all of `table`, with its strings as string views.
    pub fn whole_table(table: Arc<Table>) -> Arc<LakeTableProvider> {
        let splits = table.splits(WHOLE_TABLE);
        let schema = with_string_type(table.snapshot.schema().fields(), &DataType::Utf8View).into();
        Arc::new(LakeTableProvider { table, splits, schema, metrics: None })
    }

    /// A provider of `splits`. `schema` is that of the table, with any type of string.
    pub fn of_splits(
        table: Arc<Table>,
        splits: Vec<FileSplit>,
        schema: SchemaRef,
        metrics: Arc<ScanMetrics>,
    ) -> Arc<LakeTableProvider> {
        Arc::new(LakeTableProvider { table, splits, schema, metrics: Some(metrics) })
    }
}

#[async_trait]
impl TableProvider for LakeTableProvider {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    /// Filters only serve to skip data, so DataFusion still has to apply them to each row.
    fn supports_filters_pushdown(&self, filters: &[&Expr]) -> Result<Vec<TableProviderFilterPushDown>> {
        Ok(vec![TableProviderFilterPushDown::Inexact; filters.len()])
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        _limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let schema = match projection {
            Some(columns) => Arc::new(self.schema.project(columns)?),
            None => self.schema.clone(),
        };
        let mut reader = SplitReader::new(self.table.clone(), schema, self.metrics.clone().unwrap_or_default());
        reader.batch_rows = session.config().batch_size();
        let mut splits = self.splits.clone();
        if let Some(pruner) = Pruner::new(session, &self.schema, filters) {
            splits = pruner.prune_files(&self.table, &splits);
            reader.pruner = Some(Arc::new(pruner));
        }
        // Whoever supplies the metrics counts the files, because it may have left out some already.
        if self.metrics.is_none() {
            reader.metrics.files.add(splits.len(), self.table.files.len());
        }
        Ok(Arc::new(ReadExec::new(reader, divide_evenly(&splits, session.config().target_partitions()))))
    }
}
