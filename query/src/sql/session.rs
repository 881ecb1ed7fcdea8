//! The context in which one query is planned and run.
//!
//! A session reads each table at one version, however often the query names it, and through whichever view.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::datatypes::{DataType, SchemaRef};
use datafusion::catalog::TableProvider;
use datafusion::catalog::empty::EmptyTable;
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{DFSchema, TableReference};
use datafusion::datasource::ViewTable;
use datafusion::execution::SessionState;
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::physical_plan::execute_stream;
use datafusion::prelude::{SQLOptions, SessionContext};
use datafusion::sql::parser::Statement as ParsedStatement;
use futures::StreamExt;
use ghlake_delta::AsOf;
use ghlake_events::schema::EVENTS;

use super::activity::{ActivityProvider, source_schema};
use super::output::{json_unions_as_text, output_batch, output_schema};
use super::provider::LakeTableProvider;
use super::syntax::{parse_expression, parse_statement};
use super::views::{SOURCE, VIEWS, View};
use super::yielding::make_interruptible;
use crate::batches::Batches;
use crate::cast::with_string_type;
use crate::error::{Error, Result};
use crate::table::Table;
use crate::table_cache::TableCache;

/// The name of the only SQL catalog.
pub const CATALOG: &str = "ghlake";
/// The name of the SQL schema that holds all tables and views.
pub const SCHEMA: &str = "public";

/// A table or view that statements can read.
pub struct CatalogEntry {
    /// Its name, without the catalog and schema.
    pub name: String,
    /// Whether it is one of ghlake's views, as opposed to a table of the lake.
    pub is_view: bool,
    /// Its columns, as a client receives them.
    pub schema: SchemaRef,
}

pub(crate) struct Session {
    tables: Arc<TableCache>,
    context: SessionContext,
    /// What the views read. It is set when the events table is registered.
    source: Option<Arc<dyn TableProvider>>,
    /// The value of `now()`.
    now_ms: i64,
    /// The version at which each table is read. Planning adds the newest version of each other table that it opens.
    pub versions: BTreeMap<String, u64>,
    /// Whether the name of a view means that view even if the lake has a table of the same name. Such a
    /// statement can also read the views' source.
    pub prefer_views: bool,
}

impl Session {
    pub(super) fn new(tables: Arc<TableCache>, context: SessionContext, now_ms: i64) -> Session {
        Session { tables, context, source: None, now_ms, versions: BTreeMap::new(), prefer_views: false }
    }

    pub fn state(&self) -> SessionState {
        let mut state = self.context.state();
        state.execution_props_mut().query_execution_start_time = chrono::DateTime::from_timestamp_millis(self.now_ms);
        state
    }

    /// Makes `name` refer to `table`, whatever the lake has under that name.
    pub fn register_table(&mut self, name: &str, table: Arc<Table>) -> Result<()> {
        if name == EVENTS {
            self.source = Some(Arc::new(ActivityProvider::new(table.clone())));
        }
        self.register(name, LakeTableProvider::whole_table(table))
    }

    /// Makes `name` refer to a table with the columns of `schema` and no rows.
    pub fn register_empty_table(&mut self, name: &str, schema: &SchemaRef) -> Result<()> {
        if name == EVENTS {
            self.source = Some(Arc::new(EmptyTable::new(source_schema())));
        }
        // Files are read with string views, and the query must be planned for the same types.
        self.register(name, Arc::new(EmptyTable::new(with_string_type(schema.fields(), &DataType::Utf8View).into())))
    }

    fn register(&self, name: &str, table: Arc<dyn TableProvider>) -> Result<()> {
        self.context.register_table(TableReference::bare(name), table)?;
        Ok(())
    }

    /// Plans one statement, which may only read.
    pub async fn plan(&mut self, sql: &str) -> Result<LogicalPlan> {
        let statement = parse_statement(sql)?;
        let references = self.state().resolve_table_references(&statement)?;
        if references.iter().any(|reference| reference.schema() == Some("information_schema")) {
            self.catalog().await?;
        }
        for reference in &references {
            if matches!(reference.schema(), None | Some(SCHEMA)) {
                self.resolve(reference.table()).await?;
            }
        }
        self.plan_parsed(statement).await
    }

    async fn plan_parsed(&self, statement: ParsedStatement) -> Result<LogicalPlan> {
        let plan = self.state().statement_to_plan(statement).await?;
        let read_only = SQLOptions::new().with_allow_ddl(false).with_allow_dml(false).with_allow_statements(false);
        read_only.verify_plan(&plan).map_err(|_| Error::ReadOnly("this statement would change something".into()))?;
        Ok(plan)
    }

    /// Registers the lake's table or the view that `name` stands for.
    ///
    /// It is no error if there is neither, because the name may be that of a table function.
    async fn resolve(&mut self, name: &str) -> Result<()> {
        if self.context.table_exist(TableReference::bare(name))? {
            return Ok(());
        }
        if name == SOURCE && self.prefer_views {
            return self.register_source().await;
        }
        let view = View::named(name);
        let as_of = self.versions.get(name).copied().map_or(AsOf::Latest, AsOf::Version);
        let means_view = self.prefer_views && view.is_some();
        if !means_view && let Some(table) = self.tables.open_if_exists(name, as_of).await? {
            self.versions.insert(name.into(), table.snapshot.version());
            return self.register_table(name, table);
        }
        let Some(view) = view else { return Ok(()) };
        let sql = view.sql();
        self.register_source().await?;
        let plan = self.plan_parsed(parse_statement(&sql)?).await;
        // The plan holds on to the source, which must not show in a user's list of tables.
        if !self.prefer_views {
            self.context.deregister_table(TableReference::bare(SOURCE))?;
        }
        self.register(name, Arc::new(ViewTable::new(plan?, Some(sql))))
    }

    async fn register_source(&mut self) -> Result<()> {
        if self.context.table_exist(TableReference::bare(SOURCE))? {
            return Ok(());
        }
        Box::pin(self.resolve(EVENTS)).await?;
        let no_events = || Error::Invalid(format!("table '{CATALOG}.{SCHEMA}.{EVENTS}' not found"));
        self.register(SOURCE, self.source.clone().ok_or_else(no_events)?)
    }

    /// Registers every table and view, and lists them by name. One that cannot be read is left out with a warning.
    pub async fn catalog(&mut self) -> Result<Vec<CatalogEntry>> {
        let mut names = self.tables.lake().tables().await?;
        names.extend(VIEWS.iter().map(|view| view.name.to_owned()));
        names.sort();
        names.dedup();
        let mut entries = Vec::new();
        for name in names {
            if let Err(error) = self.resolve(&name).await {
                tracing::warn!("`{name}` is left out of the list of tables: {error}");
            }
            if let Ok(table) = self.context.table_provider(TableReference::bare(name.as_str())).await {
                let schema = with_string_type(table.schema().fields(), &DataType::Utf8).into();
                entries.push(CatalogEntry { name, is_view: table.get_logical_plan().is_some(), schema });
            }
        }
        Ok(entries)
    }

    /// Plans an expression over a single row of `schema`.
    pub fn plan_expression(&self, sql: &str, schema: &DFSchema) -> Result<Expr> {
        let expression = self.state().create_logical_expr_from_sql_expr(parse_expression(sql)?, schema)?;
        if expression.exists(|node| Ok(matches!(node, Expr::AggregateFunction(_) | Expr::WindowFunction(_))))? {
            return Err(Error::Invalid(format!("{sql:?} spans rows, which a scan cannot do; use a SQL statement")));
        }
        Ok(expression)
    }

    /// The schema in which [`Session::execute`] returns the result of `plan`.
    pub fn result_schema(&self, plan: &LogicalPlan) -> Result<SchemaRef> {
        let state = self.state();
        // The analyzer coerces types, so only its plan has the final ones.
        let analyzed = state.analyzer().execute_and_check(plan.clone(), state.config_options(), |_, _| {})?;
        Ok(output_schema(&analyzed))
    }

    pub async fn execute(&self, plan: LogicalPlan) -> Result<Batches> {
        let state = self.state();
        let schema = self.result_schema(&plan)?;
        let physical_plan = state.create_physical_plan(&json_unions_as_text(plan)?).await?;
        let batches = execute_stream(make_interruptible(physical_plan)?, state.task_ctx())?;
        Ok(Batches { schema: schema.clone(), stream: batches.map(move |batch| output_batch(&batch?, &schema)).boxed() })
    }
}
