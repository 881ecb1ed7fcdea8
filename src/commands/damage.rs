//! `ghlake damage`: shows the source records that were repaired or quarantined.

use base64::prelude::{BASE64_STANDARD, Engine};
use clap::Args;
use futures::TryStreamExt;
use ghlake_delta::Stats;
use ghlake_events::contents::Contents;
use ghlake_events::paths::Attempt;
use ghlake_events::{results, table};
use ghlake_proto::Hour;
use ghlake_proto::v1::Damage;
use serde_json::json;

use crate::args::hours::HourRangeArgs;
use crate::args::lake::LakeArgs;
use crate::error::Result;
use crate::output::stdout::{print_json, print_line};

/// How much of a record the text output shows.
const PREVIEW_BYTES: usize = 100;

/// The arguments of `ghlake damage`.
#[derive(Args)]
pub struct DamageCommand {
    #[command(flatten)]
    hours: HourRangeArgs,
    #[command(flatten)]
    lake: LakeArgs,
    /// Print one JSON object on each line, with the record's original bytes in base64
    #[arg(long)]
    json: bool,
}

impl DamageCommand {
    /// Prints the damaged records of every loaded hour in the range.
    pub async fn run(self) -> Result {
        let lake = self.lake.open()?;
        let range = self.hours.optional_range()?;
        let is_in_range = |hour| range.is_none_or(|range| range.contains(hour));
        let contents = Contents::read(&table::latest(&lake).await?, Stats::Skip).await?;
        let mut attempts: Vec<Attempt> = contents.hours.values().filter_map(|hour| hour.loaded_by).collect();
        attempts.retain(|attempt| is_in_range(attempt.hour));

        let stored_results = results::load_all(&lake, attempts.iter().copied().map(Some).collect()).await?;
        for (attempt, result) in attempts.into_iter().zip(stored_results) {
            let Some(counts) = result.and_then(|result| result.counts) else {
                tracing::warn!("nothing is known of the damage in {}: its stored result is gone", attempt.hour);
                continue;
            };
            if counts.repaired + counts.quarantined == 0 {
                continue;
            }
            let mut records = results::damaged_records(&lake, attempt).await?;
            while let Some(record) = records.try_next().await? {
                self.print_record(attempt.hour, &record)?;
            }
        }
        Ok(())
    }

    fn print_record(&self, hour: Hour, record: &Damage) -> Result {
        let Damage { seq, offset, quarantined, reason, bytes } = record;
        let kind = if *quarantined { "quarantined" } else { "repaired" };
        if self.json {
            return print_json(&json!({
                "hour": hour.to_string(),
                "seq": seq,
                "offset": offset,
                "kind": kind,
                "reason": reason,
                "base64": BASE64_STANDARD.encode(bytes),
            }));
        }
        let preview = String::from_utf8_lossy(&bytes[..bytes.len().min(PREVIEW_BYTES)]);
        print_line(format!("{hour} seq {seq} {kind}, {} bytes at offset {offset}, {reason}: {preview}", bytes.len()))
    }
}
