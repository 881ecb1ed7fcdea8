//! Ruling out files, row groups and pages by their statistics.
//!
//! DataFusion's pruning knows only top-level columns, so here a struct's field is a column of its own,
//! named `repo.name`.

use std::cell::LazyCell;
use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BooleanArray, StringArray, UInt64Array};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef, TimeUnit, TimestampMicrosecondType};
use datafusion::catalog::Session;
use datafusion::common::pruning::PruningStatistics;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, DFSchema, ScalarValue};
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Cast, Expr, ExprSchemable, TryCast};
use datafusion::physical_optimizer::pruning::{PruningPredicate, PruningPredicateBuilder};
use ghlake_table::LiveFile;
use ghlake_table::stats::FileStats;
use parquet::arrow::arrow_reader::statistics::StatisticsConverter;
use parquet::arrow::arrow_reader::{RowSelection, RowSelector};
use parquet::arrow::{ProjectionMask, parquet_to_arrow_schema_by_columns};
use parquet::file::metadata::ParquetMetaData;
use serde_json::{Map, Value};

use crate::read::Sieve;
use crate::table::{Piece, Table};

/// A longer `IN` list is not held against statistics.
const LONGEST_LIST: usize = 200;

pub(super) struct Pruner {
    predicate: PruningPredicate,
    flat: SchemaRef,
    /// The flat columns that the filter names.
    named: BTreeSet<String>,
}

/// One column's statistics in some files, row groups or pages.
#[derive(Default)]
pub(super) struct Bounds {
    pub min: Option<ArrayRef>,
    pub max: Option<ArrayRef>,
    nulls: Option<UInt64Array>,
}

struct Containers {
    rows: UInt64Array,
    columns: Vec<(String, Bounds)>,
}

/// DataFusion casts a column's minimum and maximum as it casts the column. That is wrong for a cast that does not
/// keep the order, as from a timestamp to its time of day.
fn reorders(expression: &Expr, schema: &DFSchema) -> bool {
    let (Expr::Cast(Cast { expr, .. }) | Expr::TryCast(TryCast { expr, .. })) = expression else { return false };
    let (Ok(from), Ok(to)) = (expr.get_type(schema), expression.get_type(schema)) else { return true };
    let is_instant = |kind: &DataType| matches!(kind, DataType::Timestamp(..) | DataType::Date32 | DataType::Date64);
    ![DataType::is_numeric, DataType::is_string, is_instant]
        .iter()
        .any(|is: &fn(&DataType) -> bool| is(&from) && is(&to))
}

impl Pruner {
    /// `None` if statistics can say nothing about `filters`.
    pub fn new(session: &dyn Session, schema: &Schema, filters: &[Expr]) -> Option<Pruner> {
        let mut fields = Vec::new();
        for field in schema.fields() {
            fields.push(field.as_ref().clone());
            if let DataType::Struct(inner) = field.data_type() {
                fields.extend(
                    inner
                        .iter()
                        .map(|it| Field::new(format!("{}.{}", field.name(), it.name()), it.data_type().clone(), true)),
                );
            }
        }
        let flat = Arc::new(Schema::new(fields));
        let stored = DFSchema::try_from(schema.clone()).ok()?;
        let sound =
            filters.iter().filter(|filter| filter.exists(|it| Ok(reorders(it, &stored))).is_ok_and(|found| !found));
        let filter = conjunction(sound.cloned())?.transform_down(|it| Ok(flatten(it))).ok()?.data;
        let named = filter.column_refs().into_iter().map(|column| column.name.clone()).collect();
        let filter = session.create_physical_expr(filter, &DFSchema::try_from(flat.clone()).ok()?).ok()?;
        let builder = PruningPredicateBuilder::new().with_file_schema(flat.clone()).with_max_in_list_size(LONGEST_LIST);
        let predicate = builder.try_build(filter).ok().filter(|predicate| !predicate.always_true())?;
        Some(Pruner { predicate, flat, named })
    }

    pub fn files(&self, table: &Table, pieces: Vec<Piece>) -> Vec<Piece> {
        // In chunks, so that the parsed statistics of a whole archive are never in memory at once.
        let sift = |pieces: &[Piece]| {
            let files: Vec<&LiveFile> = pieces.iter().map(|piece| &table.files[piece.file]).collect();
            let stats = LazyCell::new(|| parse_stats(&files));
            let bounds = |field: &Field| match table.snapshot.partition_columns().contains(field.name()) {
                true => partition_bounds(&files, field),
                false => file_bounds(&stats, field),
            };
            let columns = self.fields().map(|field| (field.name().clone(), bounds(field))).collect();
            let rows = LazyCell::get(&stats)
                .map_or(UInt64Array::new_null(files.len()), |all| all.iter().map(|it| it.num_records).collect());
            kept(pieces.to_vec(), self.verdicts(&Containers { rows, columns }))
        };
        pieces.chunks(4096).flat_map(sift).collect()
    }

    fn fields(&self) -> impl Iterator<Item = &Field> {
        // Floats are left out: statistics say nothing of NaN, which SQL takes for the largest number.
        let comparable = |kind: &DataType| kind.is_integer() || kind.is_temporal() || kind.is_string();
        self.named
            .iter()
            .filter_map(|name| self.flat.field_with_name(name).ok())
            .filter(move |it| comparable(it.data_type()))
    }

    fn verdicts(&self, containers: &Containers) -> Vec<bool> {
        self.predicate.prune(containers).unwrap_or_else(|_| vec![true; containers.rows.len()])
    }

    fn converters<'a>(&'a self, footer: &'a ParquetMetaData) -> impl Iterator<Item = StatisticsConverter<'a>> {
        let leaves = footer.file_metadata().schema_descr();
        self.fields().filter_map(move |field| {
            let leaf = leaves.columns().iter().position(|leaf| leaf.path().string() == *field.name())?;
            // Another engine may have stored times in another unit.
            let stored =
                parquet_to_arrow_schema_by_columns(leaves, ProjectionMask::leaves(leaves, [leaf]), None).ok()?;
            let stored = (*stored.flattened_fields().last()?.data_type()).clone();
            let same = stored == *field.data_type() || stored.is_string() && field.data_type().is_string();
            let converter = StatisticsConverter::from_column_index(leaf, field, leaves).ok().filter(|_| same)?;
            Some(converter.with_missing_null_counts_as_zero(false))
        })
    }
}

impl Sieve for Pruner {
    fn row_groups<'a>(&'a self, footer: &'a ParquetMetaData, groups: Vec<usize>) -> Vec<usize> {
        let each = || groups.iter().map(|at| footer.row_group(*at));
        let bounds = |it: StatisticsConverter<'a>| {
            let (min, max, nulls) = (
                it.row_group_mins(each()).ok(),
                it.row_group_maxes(each()).ok(),
                it.row_group_null_counts(each()).ok(),
            );
            (it.arrow_field().name().clone(), Bounds { min, max, nulls })
        };
        let rows = each().map(|group| Some(group.num_rows() as u64)).collect();
        let verdicts = self.verdicts(&Containers { rows, columns: self.converters(footer).map(bounds).collect() });
        kept(groups, verdicts)
    }

    /// Each column has pages of its own, so the filter is held against one column at a time.
    fn pages<'a>(&'a self, footer: &'a ParquetMetaData, groups: &'a [usize]) -> Option<RowSelection> {
        let (index, offsets) = footer.column_index().zip(footer.offset_index())?;
        let selection = |it: StatisticsConverter<'a>| {
            let rows = it.data_page_row_counts(offsets, footer.row_groups(), groups).ok()??;
            let bounds = Bounds {
                min: it.data_page_mins(index, offsets, groups).ok(),
                max: it.data_page_maxes(index, offsets, groups).ok(),
                nulls: it.data_page_null_counts(index, offsets, groups).ok(),
            };
            let pages = Containers { rows, columns: vec![(it.arrow_field().name().clone(), bounds)] };
            let selector = |(rows, keep): (&u64, bool)| RowSelector { row_count: *rows as usize, skip: !keep };
            Some(pages.rows.values().iter().zip(self.verdicts(&pages)).map(selector).collect::<RowSelection>())
        };
        self.converters(footer).filter_map(selection).reduce(|a, b| a.intersection(&b))
    }
}

fn kept<T>(items: Vec<T>, verdicts: Vec<bool>) -> Vec<T> {
    items.into_iter().zip(verdicts).filter_map(|(item, keep)| keep.then_some(item)).collect()
}

/// Names columns without their table, and a struct's field as a flat column.
fn flatten(expression: Expr) -> Transformed<Expr> {
    let name = match &expression {
        Expr::Column(column) => column.name.clone(),
        Expr::ScalarFunction(call) if call.name() == "get_field" => match &call.args[..] {
            [Expr::Column(column), Expr::Literal(field, _)] => format!("{}.{field}", column.name),
            _ => return Transformed::no(expression),
        },
        _ => return Transformed::no(expression),
    };
    Transformed::yes(Expr::Column(Column::new_unqualified(name)))
}

pub(super) fn parse_stats(files: &[&LiveFile]) -> Vec<FileStats> {
    files
        .iter()
        .map(|file| file.stats.as_ref().and_then(|it| serde_json::from_str(it).ok()).unwrap_or_default())
        .collect()
}

fn partition_bounds(files: &[&LiveFile], field: &Field) -> Bounds {
    let values: StringArray = files.iter().map(|file| file.partition_value(field.name())).collect();
    let nulls = values.iter().map(|value| value.map(|_| 0)).collect();
    let values = cast(&values, field.data_type()).ok();
    Bounds { min: values.clone(), max: values, nulls: Some(nulls) }
}

pub(super) fn file_bounds(stats: &[FileStats], field: &Field) -> Bounds {
    fn find<'a>(values: &'a Map<String, Value>, name: &str) -> Option<&'a Value> {
        values.get(name).or_else(|| name.split_once('.').and_then(|(column, field)| values.get(column)?.get(field)))
    }
    let bound = |side: fn(&FileStats) -> &Map<String, Value>| {
        let text = |stats| match find(side(stats), field.name())? {
            Value::String(text) => Some(text.clone()),
            value => value.as_i64().map(|number| number.to_string()),
        };
        cast(&stats.iter().map(text).collect::<StringArray>(), field.data_type()).ok()
    };
    let mut max = bound(|stats| &stats.max_values);
    if let (Some(times), DataType::Timestamp(TimeUnit::Microsecond, _)) = (&mut max, field.data_type()) {
        // Other engines cut a maximum to milliseconds without rounding it up.
        let raised = times
            .as_primitive::<TimestampMicrosecondType>()
            .unary::<_, TimestampMicrosecondType>(|it| it.saturating_add(999));
        *times = Arc::new(raised.with_data_type(field.data_type().clone()));
    }
    let nulls = stats.iter().map(|stats| find(&stats.null_count, field.name())?.as_u64()).collect();
    Bounds { min: bound(|stats| &stats.min_values), max, nulls: Some(nulls) }
}

impl Containers {
    fn bounds(&self, column: &Column) -> Option<&Bounds> {
        self.columns.iter().find(|(name, _)| *name == column.name).map(|(_, bounds)| bounds)
    }
}

impl PruningStatistics for Containers {
    fn min_values(&self, column: &Column) -> Option<ArrayRef> {
        self.bounds(column)?.min.clone()
    }

    fn max_values(&self, column: &Column) -> Option<ArrayRef> {
        self.bounds(column)?.max.clone()
    }

    fn null_counts(&self, column: &Column) -> Option<ArrayRef> {
        Some(Arc::new(self.bounds(column)?.nulls.clone()?))
    }

    fn row_counts(&self) -> Option<ArrayRef> {
        Some(Arc::new(self.rows.clone()))
    }

    fn num_containers(&self) -> usize {
        self.rows.len()
    }

    fn contained(&self, _: &Column, _: &HashSet<ScalarValue>) -> Option<BooleanArray> {
        None
    }
}
