//! The parts of a scan that need SQL: fields and expressions, the filter, look-ups and order.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, Date32Array, Int32Array, Int64Array, RecordBatch, StringArray, TimestampMicrosecondArray,
};
use arrow::datatypes::{DataType, Date32Type, TimestampMicrosecondType};
use datafusion::catalog::TableProvider;
use datafusion::common::{Column, DFSchema, JoinType, NullEquality, ScalarValue};
use datafusion::datasource::{MemTable, provider_as_source};
use datafusion::functions::core::expr_ext::FieldAccessor;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, ident, lit};
use futures::{StreamExt, TryStreamExt, stream};
use ghlake_proto::{EventKey, Hour, RowKey, Scan};
use ghlake_table::schema::{ARCHIVE_DATE, ARCHIVE_HOUR};

use super::provider::Provider;
use super::prune::{Pruner, file_bounds, parse_stats};
use super::session::Session;
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::read::Tally;
use crate::scan::{Opened, instant};
use crate::table::{Piece, Table};

const CREATED_AT: &str = "created_at";

/// All of a scan's plan but the pieces that it reads.
struct Recipe {
    table: Arc<Table>,
    tally: Arc<Tally>,
    text: DataType,
    filters: Vec<Expr>,
    /// Rows must match a row of each in all of its columns.
    lookups: Vec<RecordBatch>,
    ordered: bool,
    limit: Option<u64>,
    columns: Vec<Expr>,
}

pub(crate) fn open_scan(
    engine: &Arc<Engine>,
    table: &Arc<Table>,
    scan: &Scan,
    mut pieces: Vec<Piece>,
    now_ms: i64,
    tally: &Arc<Tally>,
) -> Result<Opened> {
    let session = Session::new(engine, now_ms)?;
    let text = if scan.ordered { DataType::Utf8 } else { DataType::Utf8View };
    let provider = Provider::new(table.clone(), Vec::new(), &text, None);
    let input = DFSchema::try_from_qualified_schema(table.snapshot.table(), &provider.schema())?;
    let mut recipe = Recipe {
        table: table.clone(),
        tally: tally.clone(),
        text,
        filters: scan.filter.iter().map(|sql| filter(&session, sql, &input)).collect::<Result<_>>()?,
        lookups: Vec::new(),
        ordered: scan.ordered,
        limit: scan.limit,
        columns: columns(&session, scan, &input)?,
    };
    if let Some(keys) = &scan.keys {
        recipe.look_up_keys(keys, &mut pieces)?;
    }
    if let Some(rows) = &scan.rows {
        recipe.look_up_rows(rows, &mut pieces)?;
    }

    // Shards are to share the files that are left after the filter, so it is applied here already.
    let (state, plan) = (session.state(), recipe.plan(Vec::new())?);
    let mut pushed = Vec::new();
    pushed_filters(&state.optimize(&plan)?, table.snapshot.table(), &mut pushed);
    if let Some(pruner) = Pruner::new(&state, &provider.schema(), &pushed) {
        pieces = pruner.files(table, pieces);
    }
    let schema = session.schema(&plan)?;
    let read = move |pieces| {
        let runs = if recipe.ordered { runs_in_time(&recipe.table, pieces) } else { vec![pieces] };
        let shared = Arc::new((session, recipe));
        let run = move |pieces| {
            let shared = shared.clone();
            async move { Ok::<_, Error>(shared.0.execute(shared.1.plan(pieces)?).await?.stream) }
        };
        stream::iter(runs).then(run).try_flatten().boxed()
    };
    Ok(Opened { schema, pieces, read: Box::new(read) })
}

impl Recipe {
    fn plan(&self, pieces: Vec<Piece>) -> Result<LogicalPlan> {
        let name = datafusion::common::TableReference::bare(self.table.snapshot.table());
        let provider = Provider::new(self.table.clone(), pieces, &self.text, Some(self.tally.clone()));
        let mut plan = LogicalPlanBuilder::scan(name.clone(), provider_as_source(provider), None)?;
        for filter in &self.filters {
            plan = plan.filter(filter.clone())?;
        }
        for lookup in &self.lookups {
            let wanted = MemTable::try_new(lookup.schema(), vec![vec![lookup.clone()]])?;
            let names = |table: &datafusion::common::TableReference| -> Vec<Column> {
                lookup.schema().fields().iter().map(|field| Column::new(Some(table.clone()), field.name())).collect()
            };
            let on = (names(&"wanted".into()), names(&name));
            // The left side is the one that is held in memory.
            plan = LogicalPlanBuilder::scan("wanted", provider_as_source(Arc::new(wanted)), None)?.join_detailed(
                plan.build()?,
                JoinType::RightSemi,
                on,
                None,
                NullEquality::NullEqualsNull,
            )?;
        }
        if self.ordered {
            plan = plan.sort(
                [CREATED_AT, "id", ARCHIVE_DATE, ARCHIVE_HOUR, "seq"].map(|column| ident(column).sort(true, false)),
            )?;
        }
        // A sort under a limit keeps its rows in memory and cannot spill.
        if let Some(limit @ ..=10_000) = self.limit {
            plan = plan.limit(0, Some(limit as usize))?;
        }
        Ok(plan.project(self.columns.clone())?.build()?)
    }

    fn look_up_keys(&mut self, keys: &[EventKey], pieces: &mut Vec<Piece>) -> Result<()> {
        let times = keys.iter().map(|key| Ok(instant(&key.0)?.timestamp_micros())).collect::<Result<Vec<_>>>()?;
        let sorted: BTreeSet<i64> = times.iter().copied().collect();
        let mut spans = time_spans(&self.table, pieces).into_iter();
        pieces.retain(|_| spans.next().is_some_and(|span| sorted.range(span).next().is_some()));
        if (1..=100).contains(&sorted.len()) {
            let time = |micros: &i64| lit(ScalarValue::TimestampMicrosecond(Some(*micros), Some("UTC".into())));
            self.filters.push(ident(CREATED_AT).in_list(sorted.iter().map(time).collect(), false));
        }
        let times: ArrayRef = Arc::new(TimestampMicrosecondArray::from(times).with_timezone("UTC"));
        let ids: ArrayRef = Arc::new(keys.iter().map(|key| key.1.as_deref()).collect::<StringArray>());
        self.lookups.push(RecordBatch::try_from_iter([(CREATED_AT, times), ("id", ids)])?);
        Ok(())
    }

    fn look_up_rows(&mut self, rows: &[RowKey], pieces: &mut Vec<Piece>) -> Result<()> {
        let hours = rows.iter().map(|row| row.0.parse()).collect::<Result<Vec<Hour>, _>>()?;
        let named: BTreeSet<Hour> = hours.iter().copied().collect();
        pieces.retain(|piece| self.table.files[piece.file].hour().is_some_and(|hour| named.contains(&hour)));
        if let Some((low, high)) = rows.iter().map(|row| row.1).min().zip(rows.iter().map(|row| row.1).max()) {
            self.filters.push(ident("seq").between(lit(low), lit(high)));
        }
        let dates: ArrayRef =
            Arc::new(Date32Array::from_iter_values(hours.iter().map(|it| Date32Type::from_naive_date(it.date()))));
        let numbers: ArrayRef = Arc::new(Int32Array::from_iter_values(hours.iter().map(|hour| hour.number() as i32)));
        let seqs: ArrayRef = Arc::new(Int64Array::from_iter_values(rows.iter().map(|row| row.1)));
        self.lookups.push(RecordBatch::try_from_iter([(ARCHIVE_DATE, dates), (ARCHIVE_HOUR, numbers), ("seq", seqs)])?);
        Ok(())
    }
}

fn filter(session: &Session, sql: &str, input: &DFSchema) -> Result<Expr> {
    match super::syntax::expression(sql)?.alias {
        Some(rest) => Err(Error::Invalid(format!("syntax error: the filter goes on with {rest}"))),
        None => Ok(session.expression(sql, input)?.unalias()),
    }
}

/// A field is a column named `repo.name`. Leaving out a field leaves its struct's other fields in that form.
fn columns(session: &Session, scan: &Scan, input: &DFSchema) -> Result<Vec<Expr>> {
    let fields_of = |column: &str| match input.field_with_unqualified_name(column).ok()?.data_type() {
        DataType::Struct(fields) => {
            let named = |field: &str| (format!("{column}.{field}"), ident(column).field(field));
            Some(fields.iter().map(|field| named(field.name())).collect::<Vec<_>>())
        }
        _ => None,
    };
    let stored = |name: &str| match name.split_once('.') {
        _ if input.has_column_with_unqualified_name(name) => Some((name.to_owned(), ident(name))),
        Some((column, _)) => fields_of(column)?.into_iter().find(|(field, _)| field == name),
        None => None,
    };
    if let Some(unknown) = scan.exclude.iter().find(|name| stored(name).is_none()) {
        return Err(Error::Invalid(format!("there is no column {unknown:?} to exclude")));
    }
    let mut chosen = Vec::new();
    for item in scan.columns.iter().map(|item| item.trim()).chain(scan.columns.is_empty().then_some("*")) {
        if item == "*" {
            chosen.extend(input.fields().iter().filter_map(|field| stored(field.name())));
        } else if let Some(fields) = item.strip_suffix(".*").and_then(fields_of) {
            chosen.extend(fields);
        } else if let Some(column) = stored(item) {
            chosen.push(column);
        } else {
            let name = super::syntax::expression(item)?.alias.map_or(item.to_owned(), |alias| alias.value);
            chosen.push((name, session.expression(item, input)?.unalias()));
        }
    }
    let excluded = |name: &str| {
        scan.exclude.iter().any(|it| it == name || name.strip_prefix(it).is_some_and(|rest| rest.starts_with('.')))
    };
    let opened = chosen.into_iter().flat_map(|(name, value)| match fields_of(&name) {
        Some(fields) if value == ident(&name) && fields.iter().any(|(field, _)| scan.exclude.contains(field)) => fields,
        _ => vec![(name, value)],
    });
    let kept: Vec<_> = opened.filter(|(name, _)| !excluded(name)).collect();
    let mut seen = BTreeSet::new();
    match kept.iter().find(|(name, _)| !seen.insert(name)) {
        Some((name, _)) => Err(Error::Invalid(format!("the scan has two columns named {name:?}; rename one with AS"))),
        None if kept.is_empty() => Err(Error::Invalid("the scan excludes every column".into())),
        None => Ok(kept.iter().map(|(name, value)| value.clone().alias(name)).collect()),
    }
}

/// The filters that the optimizer has handed to the read of `table`, typed and simplified.
fn pushed_filters(plan: &LogicalPlan, table: &str, filters: &mut Vec<Expr>) {
    match plan {
        LogicalPlan::TableScan(scan) if scan.table_name.table() == table => {
            filters.extend(scan.filters.iter().cloned())
        }
        plan => plan.inputs().into_iter().for_each(|input| pushed_filters(input, table, filters)),
    }
}

/// The times between which each piece's events lie. Without statistics, or with nulls, that is all time.
fn time_spans(table: &Table, pieces: &[Piece]) -> Vec<RangeInclusive<i64>> {
    let schema = table.snapshot.schema();
    let spans = |pieces: &[Piece]| {
        let stats = parse_stats(&pieces.iter().map(|piece| &table.files[piece.file]).collect::<Vec<_>>());
        let bounds = schema.field_with_name(CREATED_AT).map(|field| file_bounds(&stats, field)).unwrap_or_default();
        let span = |at: usize| {
            let time = |times: &Option<ArrayRef>| {
                let times = times.as_ref()?.as_primitive_opt::<TimestampMicrosecondType>()?;
                (times.is_valid(at) && stats[at].null_count.get(CREATED_AT)? == 0).then(|| times.value(at))
            };
            match (stats[at].num_records, time(&bounds.min).zip(time(&bounds.max))) {
                (Some(0), _) => i64::MIN..=i64::MIN,
                (_, Some((min, max))) if min <= max => min..=max,
                _ => i64::MIN..=i64::MAX,
            }
        };
        (0..pieces.len()).map(span).collect::<Vec<_>>()
    };
    pieces.chunks(4096).flat_map(spans).collect()
}

/// Groups of pieces whose times do not overlap another group's, earliest first. Sorting each by itself
/// sorts them all, and for most of the archive a group is one hour.
fn runs_in_time(table: &Table, pieces: Vec<Piece>) -> Vec<Vec<Piece>> {
    let mut timed: Vec<_> = time_spans(table, &pieces).into_iter().zip(pieces).collect();
    timed.sort_by_key(|(span, _)| *span.start());
    let (mut runs, mut end) = (Vec::<Vec<Piece>>::new(), i64::MIN);
    for (span, piece) in timed {
        match runs.last_mut() {
            Some(run) if *span.start() <= end => run.push(piece),
            _ => runs.push(vec![piece]),
        }
        end = end.max(*span.end());
    }
    runs
}
