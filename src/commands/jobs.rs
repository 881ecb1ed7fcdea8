//! `ghlake jobs`: lists, shows, watches and cancels jobs.

use clap::{Args, Subcommand};
use ghlake_client::Client;
use ghlake_delta::format_time;
use ghlake_events::journal;
use ghlake_proto::v1::{Job, JobState};

use crate::args::connection::ConnectionArgs;
use crate::args::lake::LakeArgs;
use crate::commands::watch::watch_job;
use crate::error::{CommandError, Result};
use crate::output::job_report;
use crate::output::stdout::print_json;
use crate::output::table::{Column, print_table};
use crate::output::text::format_number;

/// The arguments of `ghlake jobs`.
#[derive(Args)]
pub struct JobsCommand {
    #[command(subcommand)]
    action: Action,
    /// Print JSON, with each job in the same form as `ghlake ingest --json` prints
    #[arg(long, global = true)]
    json: bool,
    #[command(flatten)]
    lake: LakeArgs,
    #[command(flatten)]
    connection: ConnectionArgs,
}

#[derive(Subcommand)]
enum Action {
    /// List the newest jobs, from a coordinator or from the lake's journal
    #[command(after_help = "Example:\n  ghlake jobs list --limit 5")]
    List {
        /// The maximum number of jobs to list
        #[arg(long, default_value = "50", value_parser = clap::value_parser!(u32).range(1..))]
        limit: u32,
    },
    /// Show the report of one job
    #[command(after_help = "Example:\n  ghlake jobs show 20160102-000500-0123456789ab --json")]
    Show {
        /// The id of the job, as `ghlake jobs list` prints it
        job: String,
    },
    /// Show a job's progress until it ends, and then exit with the status that `ghlake ingest` would have
    #[command(
        after_help = "Example:\n  ghlake jobs watch 20160102-000500-0123456789ab --coordinator http://127.0.0.1:7070"
    )]
    Watch {
        /// The id of the job, as `ghlake jobs list` prints it
        job: String,
    },
    /// Cancel a job that has not started to commit. The hours that it has prepared are kept for the next run
    #[command(
        after_help = "Example:\n  ghlake jobs cancel 20160102-000500-0123456789ab --coordinator http://127.0.0.1:7070"
    )]
    Cancel {
        /// The id of the job, as `ghlake jobs list` prints it
        job: String,
    },
}

impl JobsCommand {
    /// Asks the coordinator if one is named, and otherwise reads the lake's journal.
    pub async fn run(self) -> Result {
        match self.connection.connect(self.lake.given_flag()).await? {
            Some(client) => self.run_with_coordinator(&client).await,
            None => self.run_with_journal().await,
        }
    }

    async fn run_with_coordinator(&self, client: &Client) -> Result {
        match &self.action {
            Action::List { limit } => self.print_list(&client.jobs(*limit).await?),
            Action::Show { job: id } => job_report::print_status(&client.job(id).await?, self.json),
            Action::Watch { job: id } => {
                let job = client.job(id).await?;
                job_report::print_outcome(watch_job(client, job).await, self.json)
            }
            Action::Cancel { job: id } => job_report::print_status(&client.cancel(id).await?, self.json),
        }
    }

    async fn run_with_journal(&self) -> Result {
        match &self.action {
            Action::List { limit } => self.print_list(&journal::jobs(&self.lake.open()?, *limit as usize).await?),
            Action::Show { job: id } => match journal::job(&self.lake.open()?, id).await? {
                Some(job) => job_report::print_status(&job, self.json),
                None => Err(ghlake_coordinator::Error::NoSuchJob(id.clone()).into()),
            },
            Action::Watch { .. } | Action::Cancel { .. } => {
                Err(CommandError::usage("name the job's coordinator with --coordinator"))
            }
        }
    }

    fn print_list(&self, jobs: &[Job]) -> Result {
        if self.json {
            return print_json(&jobs.iter().map(job_report::to_json).collect::<Vec<_>>());
        }
        let columns = [
            Column::left("job"),
            Column::left("state"),
            Column::left("hours"),
            Column::right("done"),
            Column::right("rows"),
            Column::left("submitted"),
        ];
        print_table(&columns, jobs.iter().map(table_row))
    }
}

fn table_row(job: &Job) -> Vec<String> {
    let progress = job.progress.unwrap_or_default();
    let state = match job.state() {
        JobState::Running if job.follow.is_some() => "following",
        state => state.name(),
    };
    vec![
        job.id.clone(),
        state.into(),
        job.range().map(|range| range.to_string()).unwrap_or_default(),
        format!("{}/{}", progress.hours_done, progress.hours),
        format_number(job.counts.unwrap_or_default().rows),
        format_time(job.submitted_at),
    ]
}
