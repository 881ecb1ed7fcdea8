//! `ghlake restore`: takes a table back to an earlier version.

use clap::Args;
use ghlake_events::restore::restore;
use serde_json::json;

use crate::args::lake::LakeArgs;
use crate::error::Result;
use crate::output::stdout::{print_json, print_line};

/// The arguments of `ghlake restore`.
#[derive(Args)]
pub struct RestoreCommand {
    /// The version to restore, as `ghlake history` lists it
    version: u64,
    /// The table to restore
    #[arg(long, default_value = "events")]
    table: String,
    #[command(flatten)]
    lake: LakeArgs,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

impl RestoreCommand {
    /// Restores the version, and prints the new version that this made.
    pub async fn run(self) -> Result {
        let restored = self.version;
        let new_version = restore(&self.lake.open()?, &self.table, restored).await?;
        if self.json {
            return print_json(&json!({"restored": restored, "version": new_version}));
        }
        match new_version {
            Some(new_version) => print_line(format!("Restored version {restored} as version {new_version}.")),
            None => print_line(format!("The table has the rows of version {restored} already.")),
        }
    }
}
