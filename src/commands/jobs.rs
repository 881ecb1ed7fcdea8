//! `ghlake jobs`.

use clap::{Args, Subcommand};
use futures::StreamExt;
use ghlake_client::Client;
use ghlake_proto::v1::{Job, JobState};
use ghlake_table::{journal, spell_time};

use crate::args::{LakeArg, Remote};
use crate::failure::{Failure, Result};
use crate::print::progress::Meter;
use crate::print::table::Table;
use crate::print::{self, report};
use crate::signals;

#[derive(Args)]
pub struct Jobs {
    #[command(subcommand)]
    action: Action,
    /// Print JSON, a job in the form of `ingest --json`
    #[arg(long, global = true)]
    json: bool,
    #[command(flatten)]
    lake: LakeArg,
    #[command(flatten)]
    remote: Remote,
}

#[derive(Subcommand)]
enum Action {
    /// List the newest jobs, from a coordinator or from the lake's journal
    #[command(after_help = "Example:\n  ghlake jobs list --limit 5")]
    List {
        #[arg(long, default_value = "50", value_parser = clap::value_parser!(u32).range(1..))]
        limit: u32,
    },
    /// Show one job
    #[command(after_help = "Example:\n  ghlake jobs show 20160102-000500-0123456789ab --json")]
    Show { job: String },
    /// Follow a job to its end, and exit as `ingest` would
    #[command(
        after_help = "Example:\n  ghlake jobs watch 20160102-000500-0123456789ab --coordinator http://127.0.0.1:7070"
    )]
    Watch { job: String },
    /// Stop a job whose commit has not begun; its prepared hours are kept
    #[command(
        after_help = "Example:\n  ghlake jobs cancel 20160102-000500-0123456789ab --coordinator http://127.0.0.1:7070"
    )]
    Cancel { job: String },
}

impl Jobs {
    pub async fn run(self) -> Result {
        let client = self.remote.connect(&[("--lake", &self.lake.lake)]).await?;
        match (&self.action, client) {
            (Action::List { limit }, Some(client)) => self.list(&client.jobs(*limit).await?),
            (Action::List { limit }, None) => self.list(&journal::jobs(&self.lake.open()?, *limit as usize).await?),
            (Action::Show { job }, Some(client)) => report::print(&client.job(job).await?, self.json),
            (Action::Show { job }, None) => {
                let found = journal::job(&self.lake.open()?, job).await?;
                report::print(&found.ok_or_else(|| ghlake_coordinator::Error::NoSuchJob(job.clone()))?, self.json)
            }
            (Action::Watch { job }, Some(client)) => {
                report::conclude(follow(&client, client.job(job).await?).await, self.json, false)
            }
            (Action::Cancel { job }, Some(client)) => report::print(&client.cancel(job).await?, self.json),
            (Action::Watch { .. } | Action::Cancel { .. }, None) => {
                Err(Failure::usage("name the job's coordinator with --coordinator"))
            }
        }
    }

    fn list(&self, jobs: &[Job]) -> Result {
        if self.json {
            return print::json(&jobs.iter().map(report::json).collect::<Vec<_>>());
        }
        let row = |job: &Job| {
            let progress = job.progress.unwrap_or_default();
            vec![
                job.id.clone(),
                if job.follow.is_some() && job.state() == JobState::Running { "following" } else { job.state().name() }
                    .into(),
                job.range().map(|range| range.to_string()).unwrap_or_default(),
                format!("{}/{}", progress.hours_done, progress.hours),
                print::number(job.counts.unwrap_or_default().rows),
                spell_time(job.submitted_at),
            ]
        };
        Table::print(&["job", "state", "hours", ">done", ">rows", "submitted"], jobs.iter().map(row))
    }
}

/// Shows the job's progress until it ends. Gives it as running if the user stops watching, and as
/// unknown if the coordinator stays away.
pub async fn follow(client: &Client, mut job: Job) -> Result<Job> {
    let (stop, mut meter, mut updates) = (signals::stop()?, Meter::start(&job), client.watch(&job.id));
    while let Some(Some(update)) = stop.run_until_cancelled(updates.next()).await {
        match update {
            Ok(update) => job = update,
            Err(error) => {
                job.error = format!("{error}; the job may go on, and `ghlake jobs watch {}` follows it", job.id);
                job.set_state(JobState::Unknown);
            }
        }
        meter.update(&job);
    }
    Ok(job)
}
