//! `ghlake hours` and `ghlake damage`: what the lake has of each hour.

use std::io::IsTerminal;

use bytesize::ByteSize;
use clap::Args;
use futures::TryStreamExt;
use ghlake_proto::HourRange;
use ghlake_proto::v1::Counts;
use ghlake_table::upkeep::{self, HourFacts, HourState};
use ghlake_table::{Snapshot, results};
use serde_json::{Value, json};

use super::upkeep::Common;
use crate::args::Hours;
use crate::failure::Result;
use crate::print::table::Table;
use crate::print::{self, calendar, number};

#[derive(Args)]
pub struct List {
    #[command(flatten)]
    hours: Hours,
    /// Print a table on a terminal too, in place of the calendar
    #[arg(long)]
    list: bool,
    #[command(flatten)]
    common: Common,
}

impl List {
    pub async fn run(self) -> Result {
        let as_calendar = !self.common.json && !self.list && std::io::stdout().is_terminal();
        let hours = upkeep::hours(&self.common.lake.open()?, self.hours.range()?, !as_calendar).await?;
        if self.common.json {
            return print::json(&hours.iter().map(json).collect::<Vec<_>>());
        }
        if as_calendar {
            return calendar::print(&hours);
        }
        // Years of hours that are lacking for one reason take one line.
        let alike = |a: &HourFacts, b: &HourFacts| {
            a.bytes.is_none() && (a.state, a.known_outage, &a.cause) == (b.state, b.known_outage, &b.cause)
        };
        let header = ["hours", "state", ">rows", ">size", ">duplicates", ">repaired", ">quarantined", "etag or cause"];
        Table::print(&header, hours.chunk_by(alike).map(row))
    }
}

fn row(run: &[HourFacts]) -> Vec<String> {
    let first = &run[0];
    let count = |count: fn(Counts) -> u64| first.counts.map(count).map(number).unwrap_or_default();
    let note = first.origin.as_ref().map(|origin| origin.etag.clone()).or(first.cause.clone());
    vec![
        HourRange::spans(run.iter().map(|facts| facts.hour)).iter().map(ToString::to_string).collect(),
        first.state.name().replace('_', " "),
        first.rows.map(number).unwrap_or_default(),
        first.bytes.map(|bytes| ByteSize(bytes).display().si().to_string()).unwrap_or_default(),
        count(|it| it.duplicates),
        count(|it| it.repaired),
        count(|it| it.quarantined),
        note.unwrap_or(if first.known_outage && first.state != HourState::Failed {
            "known outage".into()
        } else {
            String::new()
        }),
    ]
}

fn json(facts: &HourFacts) -> Value {
    let (counts, origin) = (facts.counts.as_ref(), facts.origin.as_ref());
    json!({
        "hour": facts.hour.to_string(),
        "state": facts.state.name(),
        "known_outage": facts.known_outage,
        "rows": facts.rows,
        "bytes": facts.bytes,
        "records": counts.map(|it| it.records),
        "duplicates": counts.map(|it| it.duplicates),
        "repaired": counts.map(|it| it.repaired),
        "quarantined": counts.map(|it| it.quarantined),
        "nul_bytes": counts.map(|it| it.nul_bytes),
        "source": origin.map(|it| &it.source),
        "etag": origin.map(|it| &it.etag),
        "source_bytes": origin.map(|it| it.bytes),
        "cause": facts.cause,
    })
}

#[derive(Args)]
pub struct Damage {
    #[command(flatten)]
    hours: Hours,
    #[command(flatten)]
    common: Common,
}

impl Damage {
    pub async fn run(self) -> Result {
        let (lake, range) = (self.common.lake.open()?, self.hours.range()?);
        let mut files = Snapshot::events(&lake).await?.files(false).await?;
        files.retain(|file| file.hour().is_some_and(|hour| range.is_none_or(|range| range.contains(hour))));
        let stored = results::load_all(&lake, files.iter().map(|file| file.attempt()).collect()).await?;
        for (file, result) in files.iter().zip(stored) {
            let Some((attempt, counts)) = file.attempt().zip(result.and_then(|result| result.counts)) else {
                tracing::warn!(
                    "nothing is known of the damage in {}: another engine wrote it, or its result is gone",
                    file.path
                );
                continue;
            };
            if counts.repaired + counts.quarantined > 0 {
                let mut records = results::damage(&lake, attempt).await?;
                while let Some(record) = records.try_next().await? {
                    self.print(attempt.hour, &record)?;
                }
            }
        }
        Ok(())
    }

    fn print(&self, hour: ghlake_proto::Hour, record: &ghlake_proto::v1::Damage) -> Result {
        use base64::prelude::{BASE64_STANDARD, Engine};
        let ghlake_proto::v1::Damage { seq, offset, quarantined, reason, bytes } = record;
        let kind = if *quarantined { "quarantined" } else { "repaired" };
        if self.common.json {
            let (hour, bytes) = (hour.to_string(), BASE64_STANDARD.encode(bytes));
            return print::json(
                &json!({"hour": hour, "seq": seq, "offset": offset, "kind": kind, "reason": reason, "base64": bytes}),
            );
        }
        let beginning = String::from_utf8_lossy(&bytes[..bytes.len().min(100)]);
        print::line(format!("{hour} seq {seq} {kind}, {} bytes at offset {offset}, {reason}: {beginning}", bytes.len()))
    }
}
