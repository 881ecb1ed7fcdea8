//! `ghlake history`: lists the versions of a table.

use clap::Args;
use ghlake_delta::AsOf;
use ghlake_delta::history::{VersionSummary, history};
use ghlake_events::table;
use serde::Serialize;

use crate::args::lake::LakeArgs;
use crate::error::Result;
use crate::output::stdout::print_json;
use crate::output::table::{Column, print_table};
use crate::output::text::format_number;

/// The arguments of `ghlake history`.
#[derive(Args)]
pub struct HistoryCommand {
    /// The table whose versions to list
    #[arg(default_value = "events")]
    table: String,
    /// The maximum number of versions to list, starting with the newest
    #[arg(long, default_value = "50", value_name = "N")]
    limit: usize,
    #[command(flatten)]
    lake: LakeArgs,
    /// Print a JSON array, with one object for each version
    #[arg(long)]
    json: bool,
}

impl HistoryCommand {
    /// Reads the table's log and prints its versions.
    pub async fn run(self) -> Result {
        let snapshot = table::load(&self.lake.open()?, &self.table, AsOf::Latest).await?;
        let entries: Vec<HistoryEntry> = history(&snapshot, self.limit).await?.into_iter().map(Into::into).collect();
        if self.json {
            return print_json(&entries);
        }
        let columns = [
            Column::right("version"),
            Column::left("time"),
            Column::left("operation"),
            Column::right("files"),
            Column::right("rows added"),
            Column::left("hours"),
            Column::left("job"),
        ];
        print_table(&columns, entries.into_iter().map(table_row))
    }
}

/// One version. The fields are the keys of the JSON output, in their order there.
#[derive(Serialize)]
struct HistoryEntry {
    version: u64,
    time: String,
    operation: String,
    /// The id of the job, if the version is an ingest.
    job: Option<String>,
    /// The first and last hour that an ingest added.
    hours: Option<String>,
    files_added: usize,
    files_removed: usize,
    rows_added: u64,
}

impl From<VersionSummary> for HistoryEntry {
    fn from(mut summary: VersionSummary) -> HistoryEntry {
        HistoryEntry {
            version: summary.version,
            time: summary.time,
            operation: summary.operation,
            job: summary.parameters.remove("job"),
            hours: summary.parameters.remove("hours"),
            files_added: summary.files_added,
            files_removed: summary.files_removed,
            rows_added: summary.rows_added,
        }
    }
}

fn table_row(entry: HistoryEntry) -> Vec<String> {
    vec![
        entry.version.to_string(),
        entry.time,
        entry.operation,
        format!("+{} -{}", entry.files_added, entry.files_removed),
        format_number(entry.rows_added),
        entry.hours.unwrap_or_default(),
        entry.job.unwrap_or_default(),
    ]
}
