//! `ghlake history`, `restore`, `verify` and `vacuum`.

use std::time::Duration;

use bytesize::ByteSize;
use clap::Args;
use ghlake_table::{Snapshot, derived, upkeep};

use crate::args::{self, LakeArg};
use crate::failure::{Failure, Result};
use crate::print::table::Table;
use crate::print::{self, counted, number};

#[derive(Args)]
pub struct Common {
    #[command(flatten)]
    pub lake: LakeArg,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

#[derive(Args)]
pub struct History {
    #[arg(default_value = "events")]
    table: String,
    /// How many versions, newest first
    #[arg(long, default_value = "50", value_name = "N")]
    limit: usize,
    #[command(flatten)]
    common: Common,
}

impl History {
    pub async fn run(self) -> Result {
        let changes = upkeep::history(&self.common.lake.open()?, &self.table, self.limit).await?;
        if self.common.json {
            return print::json(&changes);
        }
        let row = |it: upkeep::Change| {
            let files = format!("+{} -{}", it.files_added, it.files_removed);
            vec![
                it.version.to_string(),
                it.time,
                it.operation,
                files,
                number(it.rows_added),
                it.hours.unwrap_or_default(),
                it.job.unwrap_or_default(),
            ]
        };
        Table::print(
            &[">version", "time", "operation", ">files", ">rows added", "hours", "job"],
            changes.into_iter().map(row),
        )
    }
}

#[derive(Args)]
pub struct Restore {
    /// As `ghlake history` shows it
    version: u64,
    #[command(flatten)]
    common: Common,
}

impl Restore {
    pub async fn run(self) -> Result {
        let (old, new) = (self.version, upkeep::restore(&self.common.lake.open()?, self.version).await?);
        match new {
            _ if self.common.json => print::json(&serde_json::json!({"restored": old, "version": new})),
            Some(new) => print::line(format!("Restored version {old} as version {new}.")),
            None => print::line(format!("The table has the rows of version {old} already.")),
        }
    }
}

#[derive(Args)]
pub struct Verify {
    /// Also read and decode every file
    #[arg(long)]
    deep: bool,
    #[command(flatten)]
    common: Common,
}

impl Verify {
    pub async fn run(self) -> Result {
        let verdict = upkeep::verify(&self.common.lake.open()?, self.deep).await?;
        let problems = counted(verdict.problems.len() as u64, "problem");
        let printed = if self.common.json {
            print::json(&verdict)
        } else {
            let (hours, files, rows) = (
                counted(verdict.hours as u64, "hour"),
                counted(verdict.files as u64, "file"),
                counted(verdict.rows, "row"),
            );
            let summary = format!("Version {}: {hours}, {files}, {rows}, {problems}.", verdict.version);
            verdict.problems.iter().chain([&summary]).try_for_each(print::line)
        };
        if verdict.problems.is_empty() { printed } else { Err(Failure::failed(format!("the table has {problems}"))) }
    }
}

#[derive(Args)]
pub struct Vacuum {
    /// Keep what was written or replaced within this time, for running readers and for `restore`
    #[arg(long, env = "GHLAKE_RETENTION", value_name = "TIME", default_value = "7d", value_parser = args::duration)]
    retention: Duration,
    /// Delete the files; without this they are only listed
    #[arg(long)]
    delete: bool,
    #[command(flatten)]
    common: Common,
}

impl Vacuum {
    pub async fn run(self) -> Result {
        let lake = self.common.lake.open()?;
        let mut tables = vec![Snapshot::events(&lake).await?.table().to_owned()];
        tables.extend(derived::tables(&lake, true).await?.iter().map(|table| table.table().to_owned()));
        let vacuumed = upkeep::vacuum(&lake, &tables, self.retention, self.delete).await?;
        if self.common.json {
            return print::json(&vacuumed);
        }
        vacuumed.files.iter().try_for_each(|file| print::line(&file.path))?;
        let size = ByteSize(vacuumed.files.iter().map(|file| file.bytes).sum()).display().si();
        let files =
            format!("{} ({size}) from before {}", counted(vacuumed.files.len() as u64, "file"), vacuumed.cutoff);
        print::line(if self.delete {
            format!("Deleted {files}.")
        } else {
            format!("With --delete, this would delete {files}.")
        })?;
        vacuumed
            .held_back_by
            .map_or(Ok(()), |job| print::line(format!("Newer files are kept for the unfinished job {job}.")))
    }
}
