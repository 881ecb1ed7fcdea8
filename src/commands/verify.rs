//! `ghlake verify`: checks that the data files of the events table match its log.

use clap::Args;
use ghlake_events::verify::{VerifyReport, verify};

use crate::args::lake::LakeArgs;
use crate::error::{CommandError, Result};
use crate::output::stdout::{print_json, print_line};
use crate::output::text::{escape_control_characters, format_count};

/// The arguments of `ghlake verify`.
#[derive(Args)]
pub struct VerifyCommand {
    /// Also read and decode every file in full, instead of checking only its size and row count
    #[arg(long)]
    deep: bool,
    #[command(flatten)]
    lake: LakeArgs,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

impl VerifyCommand {
    /// Prints the problems that it finds, and fails if there are any.
    pub async fn run(self) -> Result {
        let report = verify(&self.lake.open()?, self.deep).await?;
        let print_result = if self.json { print_json(&report) } else { print_report(&report) };
        // A damaged table must fail the command even if stdout has been closed.
        if !report.problems.is_empty() {
            return Err(CommandError::failed(format!("the table has {}", problem_count(&report))));
        }
        print_result
    }
}

fn print_report(report: &VerifyReport) -> Result {
    report.problems.iter().try_for_each(print_line)?;
    if let Some(filter) = &report.filter {
        let filtered = format_count(report.filtered, "event");
        print_line(format!("Filter: {} ({filtered} filtered out)", escape_control_characters(&filter.description)))?;
    }
    let hours = format_count(report.hours as u64, "hour");
    let files = format_count(report.files as u64, "file");
    let rows = format_count(report.rows, "row");
    print_line(format!("Version {}: {hours}, {files}, {rows}, {}.", report.version, problem_count(report)))
}

fn problem_count(report: &VerifyReport) -> String {
    format_count(report.problems.len() as u64, "problem")
}
