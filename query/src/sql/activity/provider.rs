//! Presents the views' source to DataFusion, and chooses which files and columns of the events table to read for it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use arrow::datatypes::{DataType, Schema, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableType};
use datafusion::physical_plan::ExecutionPlan;
use ghlake_events::overlap::SupersededHours;

use super::converter::Converter;
use super::exec::ActivityExec;
use super::schema::source_schema;
use super::stored::{IS_BOT, gaps, stored_path, value_at};
use crate::cast::with_string_type;
use crate::error::Error;
use crate::read::{ScanMetrics, SplitReader};
use crate::split::{FileSplit, divide_evenly};
use crate::sql::prune::Pruner;
use crate::table::{Table, WHOLE_TABLE};

/// Columns and struct fields of the events table, with names such as `seq` and `repo.name`.
type Paths = BTreeSet<&'static str>;

#[derive(Debug)]
pub(crate) struct ActivityProvider {
    events: Arc<Table>,
    /// The columns of `events`, with strings as string views.
    events_schema: Schema,
}

impl ActivityProvider {
    pub fn new(events: Arc<Table>) -> ActivityProvider {
        let events_schema = with_string_type(events.snapshot.schema().fields(), &DataType::Utf8View);
        ActivityProvider { events, events_schema }
    }

    /// One split for each file whose events count.
    async fn splits(&self) -> Result<Vec<FileSplit>, Error> {
        let superseded = SupersededHours::find(&self.events.snapshot, &self.events.files).await?;
        let mut splits = self.events.splits(WHOLE_TABLE);
        splits.retain(|split| !superseded.contains(self.events.file(split)));
        Ok(splits)
    }

    /// What to read from each file, by its index. The JSON that fills a gap is read only if the file may have that gap.
    fn paths_by_file(&self, session: &dyn Session, converter: &Converter, splits: &[FileSplit]) -> Vec<(usize, Paths)> {
        let inputs = converter.inputs();
        let mut paths: BTreeMap<_, _> = splits.iter().map(|split| (split.file_index, inputs.clone())).collect();
        for gap in converter.stored_paths().into_iter().flat_map(gaps) {
            if gap.inputs.iter().all(|path| inputs.contains(path)) {
                continue;
            }
            let splits_with_gap = match Pruner::new(session, &self.events_schema, &[gap.condition]) {
                Some(pruner) => pruner.prune_files(&self.events, splits),
                None => splits.to_vec(),
            };
            for split in splits_with_gap {
                paths.entry(split.file_index).or_default().extend(gap.inputs);
            }
        }
        paths.into_iter().collect()
    }

    fn reader(&self, paths: &Paths, metrics: Arc<ScanMetrics>) -> Result<SplitReader> {
        let mut columns = BTreeSet::new();
        for path in paths {
            columns.insert(self.events_schema.index_of(path.split_once('.').map_or(*path, |(column, _)| column))?);
        }
        let schema = self.events_schema.project(&Vec::from_iter(columns))?;
        let mut reader = SplitReader::new(self.events.clone(), schema.into(), metrics);
        for (column, field) in paths.iter().filter_map(|path| path.split_once('.')) {
            reader.struct_fields.entry(column.into()).or_default().insert(field.into());
        }
        Ok(reader)
    }
}

#[async_trait]
impl TableProvider for ActivityProvider {
    fn schema(&self) -> SchemaRef {
        source_schema()
    }

    fn table_type(&self) -> TableType {
        TableType::View
    }

    /// Filters only serve to skip work, so DataFusion still has to apply them to each row.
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
            Some(columns) => Arc::new(source_schema().project(columns)?),
            None => source_schema(),
        };
        let converter = Converter::new(session, schema, filters)?;
        let mut splits = self.splits().await?;
        let events_filters: Vec<Expr> = filters.iter().filter_map(filter_on_events).collect();
        let pruner = Pruner::new(session, &self.events_schema, &events_filters).map(Arc::new);
        if let Some(pruner) = &pruner {
            splits = pruner.prune_files(&self.events, &splits);
        }
        let metrics = Arc::new(ScanMetrics::default());
        metrics.files.add(splits.len(), self.events.files.len());

        let mut files_by_paths: BTreeMap<Paths, BTreeSet<usize>> = BTreeMap::new();
        for (file_index, paths) in self.paths_by_file(session, &converter, &splits) {
            files_by_paths.entry(paths).or_default().insert(file_index);
        }
        let mut readers = Vec::new();
        for (paths, files) in files_by_paths {
            let mut reader = self.reader(&paths, metrics.clone())?;
            reader.batch_rows = session.config().batch_size();
            reader.pruner = pruner.clone().map(|pruner| pruner as _);
            readers.push((reader, files));
        }
        let partitions = divide_evenly(&splits, session.config().target_partitions());
        Ok(Arc::new(ActivityExec::new(self.events.clone(), readers, partitions, converter, metrics)))
    }
}

/// A condition on the events table that holds for every row that passes `filter`, or `None` if there is none to use.
///
/// Statistics say nothing about a value that fills a gap, so the condition also holds for every row with a gap.
fn filter_on_events(filter: &Expr) -> Option<Expr> {
    let mut paths = Paths::new();
    for column in filter.column_refs() {
        paths.insert(stored_path(&column.name).filter(|_| column.name != IS_BOT)?);
    }
    let on_stored_values = filter.clone().transform_up(|node| {
        let path = node.try_as_col().and_then(|column| stored_path(&column.name));
        Ok(path.map_or(Transformed::no(node), |path| Transformed::yes(value_at(path))))
    });
    Some(paths.into_iter().flat_map(gaps).map(|gap| gap.condition).fold(on_stored_values.ok()?.data, Expr::or))
}
