//! `ghlake drop`: drops a table of the user's own.

use clap::Args;
use serde_json::json;

use crate::args::tables::TablesArgs;
use crate::error::Result;
use crate::output::stdout::{print_json, print_line};

/// The arguments of `ghlake drop`.
#[derive(Args)]
pub struct DropCommand {
    /// The table to drop
    table: String,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    tables: TablesArgs,
}

impl DropCommand {
    /// Drops the table, and prints how to get it back.
    pub async fn run(self) -> Result {
        let table = &self.table;
        let version = self.tables.connect().await?.drop_table(table).await?.version.unwrap_or_default();
        if self.json {
            return print_json(&json!({"table": table, "version": version}));
        }
        print_line(format!(
            "Dropped {table}. Until a vacuum deletes its files, `ghlake restore {} --table {table}` brings it back.",
            version.saturating_sub(1)
        ))
    }
}
