//! One query's view of the lake: each table at one version, however often and through whichever view it is named.

use std::collections::{BTreeMap, HashSet};
use std::num::NonZeroUsize;
use std::sync::{Arc, OnceLock};

use arrow::datatypes::{DataType, Schema, SchemaRef};
use datafusion::catalog::TableProvider;
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{DFSchema, TableReference};
use datafusion::config::Dialect;
use datafusion::datasource::ViewTable;
use datafusion::execution::memory_pool::{FairSpillPool, TrackConsumersPool};
use datafusion::execution::runtime_env::{RuntimeEnv, RuntimeEnvBuilder};
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder};
use datafusion::physical_plan::execute_stream;
use datafusion::prelude::{SQLOptions, SessionConfig, SessionContext};
use datafusion::sql::parser::Statement;
use datafusion_functions_json::{JSON_UNION_DATA_TYPE, udfs::json_union_to_text_udf};
use futures::StreamExt;
use ghlake_table::schema::EVENTS;

use super::provider::Provider;
use super::views::VIEWS;
use super::{commits, syntax, yielding};
use crate::engine::{Batches, Engine};
use crate::error::{Error, Result};
use crate::read::{batch_of, conform, with_strings};
use crate::table::{Table, When};

pub(crate) const CATALOG: &str = "ghlake";
pub(crate) const SCHEMA: &str = "public";

/// The memory pool and spill folder of all of an engine's queries.
#[derive(Default)]
pub(crate) struct Shared(OnceLock<Result<Arc<RuntimeEnv>>>);

pub(crate) struct Session {
    engine: Arc<Engine>,
    context: SessionContext,
    /// What `now()` gives.
    now_ms: i64,
    /// The versions to read, and then those that were read.
    pub versions: BTreeMap<String, u64>,
}

pub(crate) struct Listed {
    pub name: String,
    pub is_view: bool,
    pub schema: SchemaRef,
}

impl Session {
    pub fn new(engine: &Arc<Engine>, now_ms: i64) -> Result<Session> {
        let limits = engine.limits;
        let runtime = engine.sql.0.get_or_init(|| {
            let pool = TrackConsumersPool::new(FairSpillPool::new(limits.memory as usize), NonZeroUsize::MIN);
            Ok(RuntimeEnvBuilder::new().with_memory_pool(Arc::new(pool)).build_arc()?)
        });
        let mut config = SessionConfig::new()
            .with_default_catalog_and_schema(CATALOG, SCHEMA)
            .with_information_schema(true)
            .with_target_partitions(limits.threads)
            // An event is kilobytes, so a batch of the usual 8192 would be a large part of a small pool.
            .with_batch_size((limits.memory as usize / limits.threads / (64 << 10)).clamp(256, 8192));
        // The only dialect in which `payload->>'a' = 'b'` groups as people expect.
        config.options_mut().sql_parser.dialect = Dialect::PostgreSQL;
        config.options_mut().execution.time_zone = Some("UTC".into());
        config.options_mut().optimizer.enable_round_robin_repartition = false;
        let state =
            SessionStateBuilder::new().with_config(config).with_runtime_env(runtime.clone()?).with_default_features();
        let mut context = SessionContext::new_with_state(state.build());
        datafusion_functions_json::register_all(&mut context)?;
        context.register_udf(commits::function());
        Ok(Session { engine: engine.clone(), context, now_ms, versions: BTreeMap::new() })
    }

    pub fn state(&self) -> SessionState {
        let mut state = self.context.state();
        state.execution_props_mut().query_execution_start_time = chrono::DateTime::from_timestamp_millis(self.now_ms);
        state
    }

    /// Gives `name` a meaning of the caller's choice.
    pub fn define(&self, name: &str, table: Arc<dyn TableProvider>) -> Result<()> {
        self.context.register_table(TableReference::bare(name), table)?;
        Ok(())
    }

    /// Plans one statement that only reads.
    pub async fn plan(&mut self, sql: &str) -> Result<LogicalPlan> {
        let statement = syntax::statement(sql)?;
        let named = self.state().resolve_table_references(&statement)?;
        if named.iter().any(|table| table.schema() == Some("information_schema")) {
            self.list().await?;
        }
        for table in named.iter().filter(|table| table.schema().is_none_or(|schema| schema == SCHEMA)) {
            self.bring_in(table.table()).await?;
        }
        self.plan_parsed(statement).await
    }

    async fn plan_parsed(&self, statement: Statement) -> Result<LogicalPlan> {
        let plan = self.state().statement_to_plan(statement).await?;
        let reads_only = SQLOptions::new().with_allow_ddl(false).with_allow_dml(false).with_allow_statements(false);
        reads_only.verify_plan(&plan).map_err(|_| Error::ReadOnly("this statement would change something".into()))?;
        Ok(plan)
    }

    /// Makes the table or view `name` known, if there is one. It may be a function's name instead.
    async fn bring_in(&mut self, name: &str) -> Result<()> {
        if self.context.table_exist(TableReference::bare(name))? {
            return Ok(());
        }
        let when = self.versions.get(name).map_or(When::Now, |version| When::Version(*version));
        let table = match self.engine.tables.open(name, when).await {
            Err(Error::NotFound(cause)) if cause.starts_with("the lake has no table") => None,
            table => Some(table?),
        };
        if let Some(table) = table {
            self.versions.insert(name.into(), table.snapshot.version());
            return self.define(name, Provider::whole(table));
        }
        let Some((_, sql)) = VIEWS.iter().find(|(view, _)| *view == name) else { return Ok(()) };
        Box::pin(self.bring_in(EVENTS)).await?;
        let plan = self.plan_parsed(syntax::statement(sql)?).await?;
        self.define(name, Arc::new(ViewTable::new(plan, Some((*sql).into()))))
    }

    /// Makes every table and view known, and lists them.
    pub async fn list(&mut self) -> Result<Vec<Listed>> {
        let mut names = self.engine.tables.lake.tables().await?;
        names.extend(VIEWS.map(|(name, _)| name.to_owned()));
        names.sort();
        names.dedup();
        let mut listed = Vec::new();
        for name in names {
            match self.bring_in(&name).await {
                Err(Error::NotFound(unreadable)) => tracing::warn!("{unreadable}"),
                brought => brought?,
            }
            if let Ok(table) = self.context.table_provider(TableReference::bare(name.as_str())).await {
                let schema = Schema::new(with_strings(table.schema().fields(), &DataType::Utf8)).into();
                listed.push(Listed { name, is_view: table.get_logical_plan().is_some(), schema });
            }
        }
        Ok(listed)
    }

    pub fn expression(&self, sql: &str, schema: &DFSchema) -> Result<Expr> {
        let expression = self.state().create_logical_expr_from_sql_expr(syntax::expression(sql)?, schema)?;
        if expression.exists(|it| Ok(matches!(it, Expr::AggregateFunction(_) | Expr::WindowFunction(_))))? {
            return Err(Error::Invalid(format!("{sql:?} spans rows, which a scan cannot do; use a SQL statement")));
        }
        Ok(expression)
    }

    /// The schema in which the result of `plan` is given out.
    pub fn schema(&self, plan: &LogicalPlan) -> Result<SchemaRef> {
        let state = self.state();
        Ok(outward(&state.analyzer().execute_and_check(plan.clone(), state.config_options(), |_, _| {})?))
    }

    pub async fn execute(&self, plan: LogicalPlan) -> Result<Batches> {
        let (state, schema) = (self.state(), self.schema(&plan)?);
        let physical = yielding::interruptible(state.create_physical_plan(&json_as_text(plan)?).await?)?;
        let outward = schema.clone();
        let stream = execute_stream(physical, state.task_ctx())?.map(move |batch| {
            let batch = batch?;
            let columns =
                batch.columns().iter().zip(outward.fields()).map(|(array, field)| conform(array, field.data_type()));
            Ok(batch_of(&outward, columns.collect::<Result<_, _>>()?, batch.num_rows())?)
        });
        Ok(Batches { schema, stream: stream.boxed() })
    }
}

/// Names that differ, and types that every client knows: plain strings in place of string views and of JSON unions.
fn outward(plan: &LogicalPlan) -> SchemaRef {
    let fields = with_strings(plan.schema().fields(), &DataType::Utf8);
    let mut taken = HashSet::new();
    let plain = fields.iter().map(|field| {
        let kind = if *field.data_type() == *JSON_UNION_DATA_TYPE { &DataType::Utf8 } else { field.data_type() };
        let (wanted, mut number) = (field_name(field.name()).unwrap_or(field.name().clone()), 0);
        let mut name = wanted.clone();
        while !taken.insert(name.clone()) {
            number += 1;
            name = format!("{wanted}_{number}");
        }
        arrow::datatypes::Field::new(name, kind.clone(), true)
    });
    Schema::new(plain.collect::<Vec<_>>()).into()
}

/// `repo.name` for what DataFusion calls `events.repo[name]`.
fn field_name(name: &str) -> Option<String> {
    let (column, field) = name.split_once('.')?.1.strip_suffix(']')?.split_once('[')?;
    let plain = |word: &str| word.chars().all(|it| it.is_alphanumeric() || it == '_');
    (plain(column) && plain(field)).then(|| format!("{column}.{field}"))
}

/// `->` gives a union, which goes out as JSON text.
fn json_as_text(plan: LogicalPlan) -> Result<LogicalPlan> {
    let is_json = |field: &arrow::datatypes::FieldRef| *field.data_type() == *JSON_UNION_DATA_TYPE;
    if !plan.schema().fields().iter().any(is_json) {
        return Ok(plan);
    }
    let columns = plan.schema().columns().into_iter().zip(plan.schema().fields()).map(|(column, field)| {
        let column = Expr::Column(column);
        if is_json(field) { json_union_to_text_udf().call(vec![column]) } else { column }
    });
    let columns: Vec<Expr> = columns.collect();
    Ok(LogicalPlanBuilder::from(plan).project(columns)?.build()?)
}

impl Engine {
    pub(crate) async fn catalog(self: &Arc<Self>) -> Result<Vec<Listed>> {
        let engine = self.clone();
        self.run(async move { Session::new(&engine, ghlake_table::now_ms())?.list().await }).await
    }
}

impl std::fmt::Debug for Table {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} version {}", self.snapshot.table(), self.snapshot.version())
    }
}
