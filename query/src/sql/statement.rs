//! SQL statements, with their parameters.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use arrow::ipc::reader::StreamReader;
use arrow::ipc::writer::StreamWriter;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::LogicalPlan;
use serde::{Deserialize, Serialize};

use super::session::Session;
use crate::engine::{Batches, Engine, Timed};
use crate::error::{Error, Result};
use crate::read::with_strings;

/// As JSON it is a prepared statement's handle and, once it has versions, a ticket.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Statement {
    sql: String,
    /// One row, as an Arrow stream. Values never become SQL text.
    parameters: Vec<u8>,
    versions: BTreeMap<String, u64>,
}

pub(crate) struct Described {
    pub schema: SchemaRef,
    pub parameters: Schema,
    /// The statement, with the versions that its tables have now.
    pub pinned: Statement,
}

impl Statement {
    pub fn new(sql: String) -> Statement {
        Statement { sql, ..Default::default() }
    }

    /// Reads `table` at `version`.
    pub fn at(mut self, table: &str, version: u64) -> Statement {
        self.versions.insert(table.into(), version);
        self
    }

    pub fn bind(&mut self, row: &RecordBatch) -> Result<()> {
        let mut writer = StreamWriter::try_new(Vec::new(), &row.schema())?;
        writer.write(row)?;
        self.parameters = writer.into_inner()?;
        Ok(())
    }

    /// The plan, with the parameters in it if they have been bound.
    async fn plan(&self, engine: &Arc<Engine>) -> Result<(Session, LogicalPlan)> {
        let mut session = Session::new(engine, ghlake_table::now_ms())?;
        session.versions = self.versions.clone();
        let plan = session.plan(&self.sql).await?;
        if self.parameters.is_empty() {
            return Ok((session, plan));
        }
        let row =
            StreamReader::try_new(&self.parameters[..], None)?.next().transpose()?.filter(|row| row.num_rows() == 1);
        let row = row.ok_or(Error::Invalid("the handle's parameters are not one row".into()))?;
        let wanted = parameters(&plan)?;
        if row.num_columns() != wanted.fields().len() {
            let (wanted, given) = (wanted.fields().len(), row.num_columns());
            return Err(Error::Invalid(format!("the statement has {wanted} parameters, and {given} were given")));
        }
        let values = row.columns().iter().map(|column| ScalarValue::try_from_array(column, 0));
        Ok((session, plan.with_param_values(values.collect::<Result<Vec<_>, _>>()?)?))
    }
}

/// A parameter whose type the statement leaves open is a string.
fn parameters(plan: &LogicalPlan) -> Result<Schema> {
    let mut types: Vec<_> = plan.get_parameter_types()?.into_iter().collect();
    types.sort_by_key(|(name, _)| (name.len(), name.clone()));
    let fields = types.into_iter().map(|(name, kind)| Field::new(name, kind.unwrap_or(DataType::Utf8), true));
    Ok(Schema::new(with_strings(&fields.collect(), &DataType::Utf8)))
}

impl Engine {
    /// Runs one statement that only reads.
    pub async fn query(self: &Arc<Self>, sql: String) -> Result<Batches> {
        self.execute(Statement::new(sql)).await
    }

    pub(crate) async fn describe(self: &Arc<Self>, statement: Statement) -> Result<Described> {
        let engine = self.clone();
        self.run(async move {
            let (session, plan) = statement.plan(&engine).await?;
            let (schema, parameters) = (session.schema(&plan)?, parameters(&plan)?);
            Ok(Described { schema, parameters, pinned: Statement { versions: session.versions, ..statement } })
        })
        .await
    }

    pub(crate) async fn execute(self: &Arc<Self>, statement: Statement) -> Result<Batches> {
        let engine = self.clone();
        let open = async move {
            let (session, plan) = statement.plan(&engine).await?;
            session.execute(plan).await
        };
        self.stream(Timed::Whole, open).await
    }
}
