//! A table as upserts for PostgreSQL. Rows travel as `COPY` data, so no value ever becomes SQL.

mod copy;
mod postgres;

use std::sync::Arc;

use arrow::datatypes::Schema;
use futures::TryStreamExt;
use ghlake_table::derived::EVENTS_VERSION;
use ghlake_table::schema::{ARCHIVE_DATE, ARCHIVE_HOUR, EVENTS};

use crate::derive::Recipe;
use crate::engine::{Batches, Engine};
use crate::error::{Error, Result};
use crate::sql::{Statement, quoted};
use crate::table::When;

/// The columns that every exported row gets: the version of the events table that it came from, and that of its
/// own table, which also goes up when a definition changes.
const VERSIONS: [&str; 2] = ["ghlake_version", "ghlake_revision"];
const STAGE: &str = "pg_temp.ghlake_batch";
const BATCH_BYTES: usize = 8 << 20;

pub struct Request {
    pub table: String,
    pub version: Option<u64>,
    /// `name` or `schema.name`.
    pub into: Option<String>,
    /// Empty for the table's own.
    pub key: Vec<String>,
    /// Let only the versions say which row is newer, and delete the older rows that the table lacks.
    pub mirror: bool,
}

/// One transaction: `begin`, then `copy` and `upsert` for each batch, then `end` and `COMMIT`.
pub struct Export {
    begin: String,
    copy: String,
    upsert: String,
    end: String,
    revision: u64,
    batches: Batches,
    pub version: u64,
    /// Those that have been read so far.
    pub rows: u64,
}

impl Engine {
    pub async fn export(self: &Arc<Self>, request: Request) -> Result<Export> {
        let Request { table, version, into, mut key, mirror } = request;
        let snapshot = self.tables.snapshot(&table, version.map_or(When::Now, When::Version)).await?;
        let (recipe, schema) = (Recipe::of(&snapshot)?, snapshot.schema());
        let identity = [ARCHIVE_DATE, ARCHIVE_HOUR, "seq"].map(String::from);
        if key.is_empty() {
            key = if table == EVENTS {
                identity.to_vec()
            } else {
                recipe.as_ref().map(|it| it.key.clone()).unwrap_or_default()
            };
        }
        let newer_by = recipe.and_then(|recipe| recipe.newer_by).filter(|_| !mirror);
        check_columns(&table, &schema, &key, &newer_by)?;

        let select = |sql: String| self.execute(Statement::new(sql).at(&table, snapshot.version()));
        let (name, keys) = (quoted(&table), list(&key, quoted));
        let any = async |rest: String| {
            let found = select(format!("SELECT 1 FROM {name} {rest} LIMIT 1")).await?;
            found.stream.try_any(|batch| async move { batch.num_rows() > 0 }).await
        };
        if (table != EVENTS || key != identity) && any(format!("GROUP BY {keys} HAVING count(*) > 1")).await? {
            return Err(Error::Invalid(format!("({keys}) is no key of `{table}`: two rows agree in it")));
        }
        if let Some(column) = &newer_by
            && any(format!("WHERE {} IS NULL", quoted(column))).await?
        {
            return Err(Error::Invalid(format!("`{column}` has nulls, so it cannot tell the newer of two rows")));
        }
        let revision = snapshot.version();
        let version = snapshot.txn(EVENTS_VERSION).await?.map_or(revision, |version| version as u64);
        let target =
            into.as_ref().map_or(name.clone(), |into| into.splitn(2, '.').map(quoted).collect::<Vec<_>>().join("."));
        let mut columns: Vec<String> = schema.fields().iter().map(|field| field.name().clone()).collect();
        columns.extend(VERSIONS.map(String::from));
        let types =
            schema.fields().iter().map(|it| format!("{} {}, ", quoted(it.name()), copy::sql_type(it.data_type())));
        let (types, names) = (
            types.collect::<String>() + &VERSIONS.map(|it| format!("{it} bigint NOT NULL")).join(", "),
            list(&columns, quoted),
        );
        let age: Vec<String> = newer_by.into_iter().chain(VERSIONS.map(String::from)).collect();
        let of = |row: &str| list(&age, |column| format!("{row}.{}", quoted(column)));
        Ok(Export {
            begin: format!(
                "BEGIN;\nSET LOCAL client_min_messages = warning;\n\
                 CREATE TABLE IF NOT EXISTS {target} ({types}, UNIQUE NULLS NOT DISTINCT ({keys}));\n\
                 LOCK TABLE {target} IN SHARE ROW EXCLUSIVE MODE;\n\
                 CREATE TEMPORARY TABLE {STAGE} ({types}) ON COMMIT DROP;"
            ),
            copy: format!("COPY {STAGE} FROM STDIN;"),
            upsert: format!(
                "INSERT INTO {target} AS kept ({names}) SELECT * FROM {STAGE}\nON CONFLICT ({keys}) DO UPDATE SET {}\n\
                 WHERE ({}) > ({});",
                list(&columns, |column| format!("{0} = excluded.{0}", quoted(column))),
                of("excluded"),
                of("kept"),
            ),
            batches: select(format!("SELECT * FROM {name}")).await?,
            end: match mirror {
                true => format!("DELETE FROM {target} AS kept WHERE ({}) < ({version}, {revision});\n", of("kept")),
                false => String::new(),
            },
            version,
            revision,
            rows: 0,
        })
    }
}

fn check_columns(table: &str, schema: &Schema, key: &[String], newer_by: &Option<String>) -> Result<()> {
    if key.is_empty() {
        return Err(Error::Invalid(format!("`{table}` has no key to upsert by; name its columns with --key")));
    }
    match key.iter().chain(newer_by).find(|column| schema.index_of(column).is_err()) {
        Some(column) => Err(Error::Invalid(format!("`{table}` has no column {column:?}"))),
        None => Ok(()),
    }
}

fn list(columns: &[String], spell: impl Fn(&str) -> String) -> String {
    columns.iter().map(|column| spell(column)).collect::<Vec<_>>().join(", ")
}

impl Export {
    /// The next batch as `COPY` data.
    async fn next(&mut self) -> Result<Option<Vec<u8>>> {
        let mut data = Vec::new();
        while data.len() < BATCH_BYTES
            && let Some(batch) = self.batches.stream.try_next().await?
        {
            copy::write_rows(&batch, &format!("{}\t{}\n", self.version, self.revision), &mut data)?;
            self.rows += batch.num_rows() as u64;
        }
        Ok((!data.is_empty()).then_some(data))
    }

    /// Writes a script for `psql`. One that is cut short changes nothing, because it lacks its `COMMIT`.
    pub async fn write_script(&mut self, out: &mut impl std::io::Write) -> Result<()> {
        let failed = |error| Error::Failed(format!("cannot write the script: {error}"));
        writeln!(out, "\\set ON_ERROR_STOP on\nSET client_encoding = 'UTF8';\n{}", self.begin).map_err(failed)?;
        while let Some(data) = self.next().await? {
            writeln!(out, "{}", self.copy).and_then(|()| out.write_all(&data)).map_err(failed)?;
            writeln!(out, "\\.\n{}\nTRUNCATE {STAGE};", self.upsert).map_err(failed)?;
        }
        writeln!(out, "{}COMMIT;", self.end).map_err(failed)
    }
}
