//! `ghlake query` and `ghlake scan`, on the lake itself or through a server.

use std::io::IsTerminal;
use std::path::PathBuf;

use clap::Args;
use futures::{StreamExt, TryStreamExt, stream};
use ghlake_proto::Scan;
use serde::de::DeserializeOwned;

use crate::args::{LakeArg, QueryArgs, Remote};
use crate::failure::{Failure, Result};
use crate::input;
use crate::print::rows::{Output, Rows};

#[derive(Args)]
struct Place {
    #[command(flatten)]
    lake: LakeArg,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    limits: QueryArgs,
    #[command(flatten)]
    remote: Remote,
}

impl Place {
    async fn client(&self) -> Result<Option<ghlake_client::Client>> {
        self.output.check()?;
        self.remote.connect(&[("--lake", &self.lake.lake)]).await
    }
}

#[derive(Args)]
pub struct Query {
    /// The statement [default: read it from stdin]
    sql: Option<String>,
    /// Read the statement from this file
    #[arg(short, long, conflicts_with = "sql")]
    file: Option<PathBuf>,
    /// Run it, and in place of its rows show its plan, with what was read and what was skipped
    #[arg(long)]
    explain: bool,
    #[command(flatten)]
    place: Place,
}

impl Query {
    pub async fn run(self) -> Result {
        let sql = match (self.sql.filter(|sql| sql != "-"), self.file) {
            (Some(sql), _) => sql,
            (None, None) if std::io::stdin().is_terminal() => {
                return Err(Failure::usage("give a SQL statement, or --file"));
            }
            (None, file) => input::text(&file.unwrap_or("-".into()))?,
        };
        let sql = if self.explain { format!("EXPLAIN ANALYZE {sql}") } else { sql };
        let rows = match self.place.client().await? {
            Some(client) => client.query(&sql).await?.into(),
            None => self.place.limits.engine(self.place.lake.open()?, false).query(sql).await?.into(),
        };
        if self.explain { self.place.output.write_plan(rows).await } else { self.place.output.write(rows).await }
    }
}

#[derive(Args)]
pub struct ScanCommand {
    /// The first year, month, day or hour of archive files to read [default: all]
    from: Option<String>,
    /// The last one, included [default: the end of FROM]
    to: Option<String>,
    #[arg(long, default_value = "events")]
    table: String,
    /// Columns, fields (repo.name, actor.*) and expressions (lower(type) AS kind), with commas between them
    #[arg(short, long, value_name = "LIST")]
    columns: Vec<String>,
    /// Columns and fields to leave out
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    exclude: Vec<String>,
    /// A SQL condition
    #[arg(short = 'w', long = "where", value_name = "SQL")]
    filter: Option<String>,
    #[arg(long, value_name = "N")]
    limit: Option<u64>,
    /// Read this version of the table
    #[arg(long, value_name = "N")]
    version: Option<u64>,
    /// Read the table as it was at this time
    #[arg(long, value_name = "TIME")]
    as_of: Option<String>,
    /// Read only the hours that were added or replaced after this version
    #[arg(long, value_name = "N")]
    since_version: Option<u64>,
    /// Read only the hours that were added or replaced after this time
    #[arg(long, value_name = "TIME")]
    since: Option<String>,
    /// Give rows in the order of (created_at, id)
    #[arg(long)]
    ordered: bool,
    /// Read only the events that this file lists, as JSON: ["2016-01-01T05:00:00Z", "3486742134"]
    #[arg(long, value_name = "FILE")]
    keys: Option<PathBuf>,
    /// Read only the rows that this file lists by hour and seq, as JSON: ["2016-01-01-5", 17]
    #[arg(long, value_name = "FILE")]
    rows: Option<PathBuf>,
    /// Read only part I of N, counted from 0; give every reader the same --version
    #[arg(long, value_name = "I/N", value_parser = shard)]
    shard: Option<(usize, u32)>,
    /// In place of the rows, show what was read and what was skipped
    #[arg(long)]
    explain: bool,
    #[command(flatten)]
    place: Place,
}

impl ScanCommand {
    pub async fn run(self) -> Result {
        let (scan, place) = (self.scan()?, &self.place);
        let wanted = |at: usize| self.shard.is_none_or(|(own, _)| own == at);
        let rows = match place.client().await? {
            Some(client) => {
                let plan = client.plan(&scan).await?;
                let shards: Vec<_> = plan.shards.into_iter().enumerate().filter(|(at, _)| wanted(*at)).collect();
                let batches = stream::iter(shards).flat_map(move |(_, shard)| client.read_shard(&shard));
                Rows { schema: plan.schema, batches: batches.err_into().boxed() }
            }
            None => {
                let engine = place.limits.engine(place.lake.open()?, false);
                let plan = engine.plan_scan(scan).await?;
                let tickets: Vec<_> = plan.tickets.into_iter().enumerate().filter(|(at, _)| wanted(*at)).collect();
                let read = move |(_, ticket)| {
                    let engine = engine.clone();
                    async move { engine.read(ticket).await.map(|batches| batches.stream) }
                };
                Rows { schema: plan.schema, batches: stream::iter(tickets).then(read).try_flatten().err_into().boxed() }
            }
        };
        place.output.write(rows).await
    }

    fn scan(&self) -> Result<Scan> {
        let mut scan = Scan::default();
        scan.table = Some(self.table.clone());
        scan.columns = self.columns.iter().flat_map(|list| split_list(list)).collect();
        scan.exclude = self.exclude.iter().map(|name| name.trim().into()).collect();
        scan.filter = self.filter.clone();
        (scan.from, scan.to) = (self.from.clone(), self.to.clone().or(self.from.clone()));
        (scan.version, scan.as_of) = (self.version, self.as_of.clone());
        (scan.since_version, scan.since) = (self.since_version, self.since.clone());
        (scan.limit, scan.ordered, scan.explain) = (self.limit, self.ordered, self.explain);
        (scan.keys, scan.rows) = (pairs(self.keys.as_ref())?, pairs(self.rows.as_ref())?);
        scan.shards = Some(self.shard.map_or(1, |(_, count)| count));
        Ok(scan)
    }
}

/// Pairs one after another, or in one JSON array.
fn pairs<T: DeserializeOwned>(file: Option<&PathBuf>) -> Result<Option<Vec<T>>> {
    #[derive(serde::Deserialize)]
    #[serde(untagged, expecting = "write a JSON pair on each line, as --help shows")]
    enum Entry<T> {
        One(T),
        Many(Vec<T>),
    }
    let spread = |entry| match entry {
        Entry::One(pair) => vec![pair],
        Entry::Many(pairs) => pairs,
    };
    file.map(|file| Ok(input::json_values("key", file)?.into_iter().flat_map(spread).collect())).transpose()
}

fn shard(text: &str) -> Result<(usize, u32), String> {
    let parts = text.split_once('/').and_then(|(own, count)| own.parse().ok().zip(count.parse().ok()));
    parts
        .filter(|(own, count): &(usize, u32)| *own < *count as usize)
        .ok_or("write I/N with I below N, like 0/4".into())
}

/// Splits at the commas that are outside brackets and quotes.
fn split_list(list: &str) -> Vec<String> {
    let (mut depth, mut quote) = (0, None);
    let is_separator = |character: char| {
        match (quote, character) {
            (Some(open), _) => quote = (open != character).then_some(open),
            (None, '\'' | '"') => quote = Some(character),
            (None, '(' | '[') => depth += 1,
            (None, ')' | ']') => depth -= 1,
            (None, _) => return character == ',' && depth == 0,
        }
        false
    };
    list.split(is_separator).map(|item| item.trim().to_owned()).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_list_is_split_only_between_its_items() {
        let items = super::split_list("id, substr(type, 1, 2) AS \"a,b\",'it''s, so'");
        assert_eq!(items, ["id", "substr(type, 1, 2) AS \"a,b\"", "'it''s, so'"]);
    }
}
