//! A table's pieces as a DataFusion table, and the plan node that reads them.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::Arc;

use arrow::datatypes::{DataType, Schema, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableType};
use datafusion::physical_expr::expressions::{Column, Literal};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr, ScalarFunctionExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PlanProperties};
use futures::TryStreamExt;

use super::prune::Pruner;
use crate::read::{Reading, Sieve, Tally, with_strings};
use crate::table::{Piece, Table, split};

#[derive(Debug)]
pub(crate) struct Provider {
    table: Arc<Table>,
    pieces: Vec<Piece>,
    schema: SchemaRef,
    /// Where to count, if not in a tally of each read's own.
    tally: Option<Arc<Tally>>,
}

impl Provider {
    pub fn whole(table: Arc<Table>) -> Arc<Provider> {
        Provider::new(table.clone(), table.all(), &DataType::Utf8View, None)
    }

    /// String views spare a copy of each payload, but keep whole pages alive, which a sort cannot afford.
    pub fn new(table: Arc<Table>, pieces: Vec<Piece>, text: &DataType, tally: Option<Arc<Tally>>) -> Arc<Provider> {
        let schema = Schema::new(with_strings(table.snapshot.schema().fields(), text)).into();
        Arc::new(Provider { table, pieces, schema, tally })
    }
}

#[async_trait]
impl TableProvider for Provider {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn supports_filters_pushdown(&self, filters: &[&Expr]) -> Result<Vec<TableProviderFilterPushDown>> {
        Ok(vec![TableProviderFilterPushDown::Inexact; filters.len()])
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let pruner = Pruner::new(session, &self.schema, filters);
        let pieces = pruner.iter().fold(self.pieces.clone(), |pieces, pruner| pruner.files(&self.table, pieces));
        let tally = self.tally.clone().unwrap_or_else(|| {
            let tally = Tally::default();
            tally.files.add(pieces.len(), self.table.files.len());
            tally.into()
        });
        let schema =
            projection.map_or(Ok(self.schema.clone()), |columns| self.schema.project(columns).map(Arc::new))?;
        let partitions = split(&pieces, session.config().target_partitions());
        let properties = PlanProperties::new(
            EquivalenceProperties::new(schema.clone()),
            Partitioning::UnknownPartitioning(partitions.len()),
            EmissionType::Incremental,
            Boundedness::Bounded,
        );
        let reading = Reading {
            sieve: pruner.map(|pruner| Arc::new(pruner) as Arc<dyn Sieve>),
            batch_rows: session.config().batch_size(),
            ..Reading::new(self.table.clone(), schema, tally)
        };
        Ok(Arc::new(ReadExec { reading, partitions, properties: properties.into() }))
    }
}

#[derive(Clone)]
struct ReadExec {
    reading: Reading,
    partitions: Vec<Vec<Piece>>,
    properties: Arc<PlanProperties>,
}

impl ExecutionPlan for ReadExec {
    fn name(&self) -> &str {
        "ReadExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        Vec::new()
    }

    fn with_new_children(self: Arc<Self>, _: Vec<Arc<dyn ExecutionPlan>>) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(self)
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn execute(&self, partition: usize, _: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let batches = self.reading.clone().stream(self.partitions.get(partition).cloned().unwrap_or_default());
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches.err_into())))
    }

    /// The projection stays, and tells which fields of a struct need not be read.
    fn try_swapping_with_projection(&self, projection: &ProjectionExec) -> Result<Option<Arc<dyn ExecutionPlan>>> {
        let (mut fields, mut whole) = (BTreeMap::new(), BTreeSet::new());
        projection.expr().iter().for_each(|column| note_uses(&column.expr, &mut fields, &mut whole));
        let is_struct = |name: &str| {
            self.reading.schema.field_with_name(name).is_ok_and(|it| matches!(it.data_type(), DataType::Struct(_)))
        };
        fields.retain(|column, _| !whole.contains(column) && is_struct(column));
        if fields.is_empty() || !self.reading.fields.is_empty() {
            return Ok(None);
        }
        let narrowed = ReadExec { reading: Reading { fields, ..self.reading.clone() }, ..self.clone() };
        Ok(Some(Arc::new(ProjectionExec::try_new(projection.expr().to_vec(), Arc::new(narrowed))?)))
    }
}

fn note_uses(
    expression: &Arc<dyn PhysicalExpr>,
    fields: &mut BTreeMap<String, BTreeSet<String>>,
    whole: &mut BTreeSet<String>,
) {
    if let Some(call) = expression.downcast_ref::<ScalarFunctionExpr>().filter(|call| call.name() == "get_field")
        && let [column, field] = call.args()
        && let (Some(column), Some(field)) = (column.downcast_ref::<Column>(), field.downcast_ref::<Literal>())
    {
        fields.entry(column.name().into()).or_default().insert(field.value().to_string());
    } else if let Some(column) = expression.downcast_ref::<Column>() {
        whole.insert(column.name().into());
    } else {
        expression.children().into_iter().for_each(|child| note_uses(child, fields, whole));
    }
}

/// `EXPLAIN ANALYZE` prints this after the run, when the tally is complete.
impl DisplayAs for ReadExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        let Reading { table, schema, fields, tally, .. } = &self.reading;
        let names = schema.fields().iter().map(|column| column.name()).flat_map(|column| match fields.get(column) {
            Some(fields) => fields.iter().map(|field| format!("{column}.{field}")).collect(),
            None => vec![column.clone()],
        });
        write!(f, "ReadExec: {table:?}, columns=[{}]", names.collect::<Vec<_>>().join(", "))?;
        let mut counted = tally.lines().into_iter().filter(|(_, read, skipped)| read + skipped > 0);
        counted.try_for_each(|(what, read, skipped)| write!(f, ", {what}={read} read {skipped} skipped"))
    }
}

impl fmt::Debug for ReadExec {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.fmt_as(DisplayFormatType::Default, f)
    }
}
