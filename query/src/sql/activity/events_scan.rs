//! Chooses which files and columns of the events table to read for the views' source.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, Schema};
use datafusion::catalog::Session;
use datafusion::common::DFSchema;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::error::Result;
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::utils::conjunction;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::filter::FilterExecBuilder;
use futures::StreamExt;
use futures::stream::BoxStream;
use ghlake_delta::{AddFile, Snapshot};

use super::converter::Converter;
use super::exec::ActivityExec;
use super::schema::activity_schema;
use super::stored::{IS_BOT, gaps, stored_path, value_at};
use crate::cast::with_string_type;
use crate::error::Error;
use crate::read::{ScanMetrics, SplitReader};
use crate::split::{FileSplit, divide_evenly};
use crate::sql::index::scan::ScanRequest;
use crate::sql::prune::Pruner;
use crate::table::{Table, WHOLE_TABLE};

/// Columns and struct fields of the events table, with names such as `seq` and `repo.name`.
type Paths = BTreeSet<&'static str>;

/// The rows of the views' source for `files` of `events`, with all columns. This is what the index is made from.
pub fn activity_rows(
    events: &Snapshot,
    files: Vec<AddFile>,
) -> Result<BoxStream<'static, Result<RecordBatch, Error>>, Error> {
    let scan = EventsScan::new(Arc::new(Table::new(events.clone(), files)));
    let converter = Converter::new(activity_schema());
    let mut paths = converter.inputs();
    paths.extend(converter.stored_paths().into_iter().flat_map(gaps).flat_map(|gap| gap.inputs));
    let batches = scan.reader(&paths, Arc::default())?.read(scan.events.splits(WHOLE_TABLE));
    Ok(batches.map(move |events| Ok(converter.convert(events?)?)).boxed())
}

pub(super) struct EventsScan {
    events: Arc<Table>,
    /// The columns of `events`, with strings as string views.
    events_schema: Schema,
}

impl EventsScan {
    pub fn new(events: Arc<Table>) -> EventsScan {
        let events_schema = with_string_type(events.snapshot.schema().fields(), &DataType::Utf8View);
        EventsScan { events, events_schema }
    }

    /// A plan for the rows that `request` asks for, from the files at `positions`, which are in ascending order.
    pub fn plan(&self, request: &ScanRequest, positions: &[usize]) -> Result<Arc<dyn ExecutionPlan>> {
        let wanted = request.output_schema.fields();
        let mut fields = wanted.to_vec();
        let filtered: BTreeSet<&String> =
            request.filters.iter().flat_map(Expr::column_refs).map(|column| &column.name).collect();
        for name in filtered.into_iter().filter(|name| wanted.find(name).is_none()) {
            fields.push(request.source_schema.field_with_name(name)?.clone().into());
        }
        let schema = Arc::new(Schema::new(fields));
        let converter = Converter::new(schema.clone()).with_filters(request.session, request.filters)?;
        let rows = self.read(request, converter, positions)?;
        let Some(filter) = conjunction(request.filters.iter().cloned()) else { return Ok(rows) };
        let predicate = request.session.create_physical_expr(filter, &DFSchema::try_from(schema)?)?;
        let filter = FilterExecBuilder::new(predicate, rows)
            .with_batch_size(request.session.config().batch_size())
            .apply_projection(Some((0..wanted.len()).collect()))?;
        Ok(Arc::new(filter.build()?))
    }

    /// Reads the files and pages that may have matching rows.
    fn read(&self, request: &ScanRequest, converter: Converter, positions: &[usize]) -> Result<Arc<dyn ExecutionPlan>> {
        let session = request.session;
        let whole_file =
            |file_index: &usize| FileSplit { file_index: *file_index, bytes: 0..self.events.files[*file_index].size };
        let mut splits: Vec<FileSplit> = positions.iter().map(whole_file).collect();
        let events_filters: Vec<Expr> = request.filters.iter().filter_map(filter_on_events).collect();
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
