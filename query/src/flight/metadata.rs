//! What a Flight SQL driver asks about the server and its catalog.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, Field, Schema};
use arrow_flight::error::FlightError;
use arrow_flight::sql::metadata::{SqlInfoDataBuilder, XdbcTypeInfo, XdbcTypeInfoDataBuilder};
use arrow_flight::sql::{Command, Nullable, Searchable, SqlInfo, SqlSupportedTransaction, XdbcDataType};

use crate::Engine;
use crate::error::{Error, Result};
use crate::sql::{CATALOG, SCHEMA};

const TABLE: &str = "TABLE";
const VIEW: &str = "VIEW";

impl From<FlightError> for Error {
    fn from(error: FlightError) -> Error {
        Error::Failed(error.to_string())
    }
}

pub(super) async fn answer(engine: &Arc<Engine>, question: Command) -> Result<RecordBatch> {
    Ok(match question {
        Command::CommandGetCatalogs(question) => {
            let mut answer = question.into_builder();
            answer.append(CATALOG);
            answer.build()?
        }
        Command::CommandGetDbSchemas(question) => {
            let mut answer = question.into_builder();
            answer.append(CATALOG, SCHEMA);
            answer.build()?
        }
        Command::CommandGetTables(question) => {
            let mut answer = question.into_builder();
            for table in engine.catalog().await? {
                answer.append(CATALOG, SCHEMA, table.name, if table.is_view { VIEW } else { TABLE }, &table.schema)?;
            }
            answer.build()?
        }
        Command::CommandGetTableTypes(question) => {
            let mut answer = question.into_builder();
            [TABLE, VIEW].into_iter().for_each(|kind| answer.append(kind));
            answer.build()?
        }
        Command::CommandGetSqlInfo(question) => question.into_builder(&server_info().build()?).build()?,
        Command::CommandGetXdbcTypeInfo(question) => question.into_builder(&types().build()?).build()?,
        Command::CommandGetPrimaryKeys(_) => no_keys(&[""], &["key_name", "key_sequence"]),
        Command::CommandGetExportedKeys(_)
        | Command::CommandGetImportedKeys(_)
        | Command::CommandGetCrossReference(_) => {
            no_keys(&["pk_", "fk_"], &["key_sequence", "fk_key_name", "pk_key_name", "update_rule", "delete_rule"])
        }
        other => return Err(Error::Invalid(format!("{} is no question about the catalog", other.type_url()))),
    })
}

fn server_info() -> SqlInfoDataBuilder {
    let mut info = SqlInfoDataBuilder::new();
    info.append(SqlInfo::FlightSqlServerName, "ghlake");
    info.append(SqlInfo::FlightSqlServerVersion, env!("CARGO_PKG_VERSION"));
    info.append(SqlInfo::FlightSqlServerArrowVersion, arrow::ARROW_VERSION);
    info.append(SqlInfo::FlightSqlServerTransaction, SqlSupportedTransaction::None as i32);
    info.append(SqlInfo::SqlIdentifierQuoteChar, "\"");
    info.append(SqlInfo::SqlSearchStringEscape, "\\");
    for yes in [SqlInfo::FlightSqlServerReadOnly, SqlInfo::FlightSqlServerSql, SqlInfo::SqlAllTablesAreSelectable] {
        info.append(yes, true);
    }
    for no in [
        SqlInfo::FlightSqlServerSubstrait,
        SqlInfo::FlightSqlServerCancel,
        SqlInfo::SqlDdlCatalog,
        SqlInfo::SqlDdlSchema,
        SqlInfo::SqlDdlTable,
        SqlInfo::SqlTransactionsSupported,
    ] {
        info.append(no, false);
    }
    info
}

fn types() -> XdbcTypeInfoDataBuilder {
    let mut types = XdbcTypeInfoDataBuilder::new();
    for (name, kind) in [
        ("BOOLEAN", XdbcDataType::XdbcBit),
        ("INTEGER", XdbcDataType::XdbcInteger),
        ("BIGINT", XdbcDataType::XdbcBigint),
        ("DOUBLE", XdbcDataType::XdbcDouble),
        ("DECIMAL", XdbcDataType::XdbcDecimal),
        ("VARCHAR", XdbcDataType::XdbcVarchar),
        ("DATE", XdbcDataType::XdbcDate),
        ("TIMESTAMP", XdbcDataType::XdbcTimestamp),
    ] {
        let quote = (kind == XdbcDataType::XdbcVarchar).then(|| "'".to_owned());
        types.append(XdbcTypeInfo {
            type_name: name.into(),
            data_type: kind,
            sql_data_type: kind,
            nullable: Nullable::NullabilityNullable,
            searchable: Searchable::Full,
            case_sensitive: quote.is_some(),
            literal_prefix: quote.clone(),
            literal_suffix: quote,
            ..Default::default()
        });
    }
    types
}

/// No table declares a key. The answer names a column once for each of `sides`, and then has `rest`.
fn no_keys(sides: &[&str], rest: &[&str]) -> RecordBatch {
    let column = ["catalog_name", "db_schema_name", "table_name", "column_name"];
    let names = sides.iter().flat_map(|side| column.map(|part| format!("{side}{part}")));
    let field = |name: String| {
        let kind = match name.rsplit('_').next() {
            Some("sequence") => DataType::Int32,
            Some("rule") => DataType::UInt8,
            _ => DataType::Utf8,
        };
        let nullable = ["catalog_name", "db_schema_name", "key_name"].iter().any(|ending| name.ends_with(ending));
        Field::new(name, kind, nullable)
    };
    RecordBatch::new_empty(
        Schema::new(names.chain(rest.iter().map(|name| (*name).into())).map(field).collect::<Vec<_>>()).into(),
    )
}
