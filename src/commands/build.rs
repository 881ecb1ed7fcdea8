//! `ghlake derive`, `export` and `digest`: what people build on the events.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use clap::Args;
use flate2::write::GzEncoder;
use ghlake_proto::HourRange;
use ghlake_query::Engine;
use ghlake_query::derive::{Derived, Recipe};
use ghlake_query::digest::{Wanted, Words};
use ghlake_query::export::Request;

use super::upkeep::Common;
use crate::args::{LakeArg, QueryArgs};
use crate::failure::{Failure, Result};
use crate::input;
use crate::print::sink::Sink;
use crate::print::{self, counted, number};

#[derive(Args)]
pub struct Derive {
    /// Tables by name, or files NAME.sql that define them [default: the built-in ones, and all that the lake has]
    tables: Vec<PathBuf>,
    /// Read every day again
    #[arg(long)]
    rebuild: bool,
    #[command(flatten)]
    common: Common,
    #[command(flatten)]
    limits: QueryArgs,
}

impl Derive {
    /// One table that fails does not hold up the others.
    pub async fn run(self) -> Result {
        let engine = self.limits.engine(self.common.lake.open()?, false);
        let known = engine.recipes().await?;
        let named = self.tables.iter().map(|table| recipe(table, &known)).collect::<Result<Vec<_>>>()?;
        let (mut done, mut failure) = (Vec::new(), None);
        for recipe in if named.is_empty() { known } else { named } {
            match engine.derive(recipe, self.rebuild).await {
                Ok(derived) if self.common.json => done.push(derived),
                Ok(derived) => print::line(describe(&derived))?,
                Err(error) => failure.replace(error).into_iter().for_each(|earlier| tracing::error!("{earlier}")),
            }
        }
        if self.common.json {
            print::json(&done)?;
        }
        failure.map_or(Ok(()), |error| Err(error.into()))
    }
}

fn recipe(table: &Path, known: &[Recipe]) -> Result<Recipe> {
    if table.extension().is_some_and(|ending| ending.eq_ignore_ascii_case("sql")) {
        return Ok(Recipe::parse(&table.file_stem().unwrap_or_default().to_string_lossy(), &input::text(table)?)?);
    }
    known.iter().find(|recipe| table == recipe.name.as_str()).cloned().ok_or_else(|| {
        let names = known.iter().map(|recipe| recipe.name.as_str()).collect::<Vec<_>>().join(", ");
        Failure::usage(format!("there is no derived table {table:?}; name one of {names}, or a file NAME.sql"))
    })
}

fn describe(Derived { table, state, version, events_version, days, rows }: &Derived) -> String {
    let (rows, days) = (counted(*rows, "row"), counted(days.len() as u64, "day"));
    format!("{table}: {state}, {days} read; version {version} has {rows}, from version {events_version} of events.")
}

/// What `ghlake derive` does, for a follow job.
pub async fn derive_all(engine: Arc<Engine>) -> Result<(), String> {
    let mut outcome = Ok(());
    for recipe in engine.recipes().await.map_err(|error| error.to_string())? {
        match engine.derive(recipe, false).await {
            Ok(derived) => tracing::info!("{}", describe(&derived)),
            Err(error) => outcome = Err(error.to_string()),
        }
    }
    outcome
}

#[derive(Args)]
pub struct Export {
    table: String,
    /// postgres://USER@HOST/DATABASE, with the password in PGPASSWORD; or FILE.sql or FILE.sql.gz for psql
    #[arg(long, env = "GHLAKE_EXPORT_TO", hide_env_values = true)]
    to: String,
    /// The table in PostgreSQL, as NAME or SCHEMA.NAME [default: TABLE]
    #[arg(long, value_name = "NAME")]
    into: Option<String>,
    /// The columns that identify a row [default: the table's own key]
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    key: Vec<String>,
    /// Make the copy equal to the table: also delete the rows that it has lost, and follow a restore
    #[arg(long)]
    mirror: bool,
    /// Export this version of the table
    #[arg(long, value_name = "N")]
    version: Option<u64>,
    #[command(flatten)]
    common: Common,
    #[command(flatten)]
    limits: QueryArgs,
}

impl Export {
    pub async fn run(self) -> Result {
        let is_url = self.to.starts_with("postgres://") || self.to.starts_with("postgresql://");
        if !is_url && (self.to.contains("://") || !self.to.ends_with(".sql") && !self.to.ends_with(".sql.gz")) {
            return Err(Failure::usage("--to is a postgres:// URL, or a file that ends in .sql or .sql.gz"));
        }
        let request = Request {
            table: self.table.clone(),
            version: self.version,
            into: self.into,
            key: self.key,
            mirror: self.mirror,
        };
        let mut export = self.limits.engine(self.common.lake.open()?, false).export(request).await?;
        let mut written = None;
        if is_url {
            written = Some(export.send(&self.to).await?);
        } else {
            let mut sink = Sink::open(Some(Path::new(&self.to)))?;
            let script = if self.to.ends_with(".gz") {
                let mut zipped = GzEncoder::new(&mut sink, flate2::Compression::default());
                export.write_script(&mut zipped).await.map_err(Failure::from).and_then(|()| Ok(zipped.try_finish()?))
            } else {
                export.write_script(&mut sink).await.map_err(Failure::from)
            };
            sink.finish(script)?;
        }
        if self.common.json {
            let (table, rows, version) = (self.table, export.rows, export.version);
            return print::json(
                &serde_json::json!({"table": table, "rows": rows, "written": written, "ghlake_version": version}),
            );
        }
        let written = written.map(|rows| format!(", of which {} were new or newer", number(rows))).unwrap_or_default();
        print::line(format!("Exported {} of {}{written}.", counted(export.rows, "row"), self.table))
    }
}

#[derive(Args)]
pub struct Digest {
    /// The day of archive files, like 2016-01-01
    day: String,
    /// The words to look for, with white space, commas or semicolons between them
    #[arg(long, value_name = "FILE")]
    words: PathBuf,
    /// Show a message only if listed words stand in it this often
    #[arg(long, value_name = "N", default_value = "1", value_parser = crate::args::count)]
    min_matches: usize,
    /// Show a message only if it has this many characters
    #[arg(long, value_name = "N", default_value = "0")]
    min_length: usize,
    #[command(flatten)]
    lake: LakeArg,
    #[command(flatten)]
    limits: QueryArgs,
}

impl Digest {
    pub async fn run(self) -> Result {
        let day =
            HourRange::parse(&self.day, None).and_then(|day| day.within_archive(chrono::Utc::now()).map(|_| day))?;
        if day.count() != 24 {
            return Err(Failure::usage(format!("{:?} is not a day like 2016-01-01", self.day)));
        }
        let words = Words::parse(&input::text(&self.words)?);
        if words.is_empty() {
            return Err(Failure::usage(format!("{} lists no words", self.words.display())));
        }
        let (day, wanted) =
            (day.first().date(), Wanted { words, min_matches: self.min_matches, min_length: self.min_length });
        let digest = self.limits.engine(self.lake.open()?, false).digest(day, &wanted).await?;
        let mut out = std::io::BufWriter::new(std::io::stdout());
        Ok(print::digest::write(&mut out, day, &digest).and_then(|()| out.flush())?)
    }
}
