//! `ghlake ingest`: loads a range of hours, through a remote coordinator or in this process.

use std::time::Duration;

use chrono::Utc;
use clap::Args;
use ghlake_coordinator::plan::Source;
use ghlake_proto::v1::{Filter, Follow, Job, Options};
use ghlake_proto::{Hour, HourRange};

use crate::args::connection::ConnectionArgs;
use crate::args::filter::FilterArgs;
use crate::args::hours::{ASK_FOR_RANGE, HourRangeArgs};
use crate::args::job::JobArgs;
use crate::args::lake::LakeArgs;
use crate::args::query_limits::QueryLimitArgs;
use crate::args::source::SourceArgs;
use crate::args::values::{parse_duration, to_millis};
use crate::args::worker::WorkerArgs;
use crate::commands::embedded::EmbeddedCluster;
use crate::commands::hooks::commit_hooks;
use crate::commands::watch::watch_job;
use crate::error::{CommandError, Result};
use crate::output::job_report;
use crate::signals;

const ONE_HOUR: Duration = Duration::from_secs(3600);

/// The arguments of `ghlake ingest`.
#[derive(Args)]
pub struct IngestCommand {
    #[command(flatten)]
    hours: HourRangeArgs,
    /// Instead of FROM and TO, load the hours that ended within this time before now, like 24h
    #[arg(long, value_name = "TIME", value_parser = parse_duration, conflicts_with = "from")]
    last: Option<Duration>,
    #[command(flatten)]
    lake: LakeArgs,
    #[command(flatten)]
    source: SourceArgs,
    /// After the commit, update the index for these hours, as `ghlake index` does
    #[arg(long, conflicts_with = "raw_only")]
    index: bool,
    /// Print the report as one JSON object, even if the command fails
    #[arg(long)]
    json: bool,
    /// Exit as soon as the coordinator has accepted the job, without waiting for it to end
    #[arg(long)]
    detach: bool,
    #[command(flatten)]
    filter: FilterArgs,
    #[command(flatten)]
    follow: FollowArgs,
    #[command(flatten)]
    job: JobArgs,
    #[command(flatten)]
    worker: WorkerArgs,
    #[command(flatten)]
    connection: ConnectionArgs,
}

#[derive(Args)]
#[command(next_help_heading = "Following")]
struct FollowArgs {
    /// Load every hour since FROM, and then keep running and commit each new hour when it is published
    #[arg(long, conflicts_with = "to")]
    follow: bool,
    /// How long to wait before asking again for an hour that is late. The wait doubles each time, up to 60 times this
    /// value [default: 1m]
    #[arg(long, value_name = "TIME", value_parser = parse_duration, requires = "follow")]
    poll: Option<Duration>,
    /// Stop asking for a missing hour when this much time has passed since the hour ended [default: 3d]
    #[arg(long, value_name = "TIME", value_parser = parse_duration, requires = "follow")]
    late_window: Option<Duration>,
    /// Run `ghlake derive` after each commit
    #[arg(long, requires = "follow")]
    derive: bool,
}

impl FollowArgs {
    /// The settings of a follow job, or `None` without `--follow`.
    fn settings(&self) -> Option<Follow> {
        self.follow.then(|| Follow {
            poll_ms: self.poll.map(to_millis),
            window_ms: self.late_window.map(to_millis),
            derive: self.derive,
        })
    }
}

impl IngestCommand {
    /// Runs or submits the job, and prints its report.
    pub async fn run(self) -> Result {
        let outcome = self.run_job().await;
        if self.detach {
            job_report::print_submission(outcome, self.json)
        } else {
            job_report::print_outcome(outcome, self.json)
        }
    }

    async fn run_job(&self) -> Result<Job> {
        let range = self.range()?;
        let options = Options { index: self.index, ..self.job.options()? };
        let filter = self.filter.filter()?;
        let local_flag = self.lake.given_flag().or(self.source.given_flag());
        let Some(range) = range else {
            // With `--source` this never connects. It only refuses `--coordinator`.
            if self.source.given_flag().is_some() {
                self.connection.connect(local_flag).await?;
            }
            let (source, range) = self.source.with_all_hours(&options).await?;
            return self.run_embedded(source, range, options, filter).await;
        };
        let Some(client) = self.connection.connect(local_flag).await? else {
            return self.run_embedded(self.source.for_this_process()?, range, options, filter).await;
        };
        let job = match (self.follow.settings(), filter) {
            (Some(follow), Some(filter)) => client.follow_filtered(range.first(), options, follow, filter).await?,
            (Some(follow), None) => client.follow(range.first(), options, follow).await?,
            (None, Some(filter)) => client.submit_filtered(range, options, filter).await?,
            (None, None) => client.submit(range, options).await?,
        };
        if self.index && !job.options.unwrap_or_default().index {
            tracing::warn!("the coordinator is too old for --index; run `ghlake index` after the job");
        }
        if self.detach { Ok(job) } else { watch_job(&client, job).await }
    }

    /// `None` if the job is to load every hour that its source has.
    fn range(&self) -> Result<Option<HourRange>> {
        if let Some(last) = self.last {
            let now = Utc::now();
            let first = Hour::containing(now - last.max(ONE_HOUR));
            return Ok(Some(HourRange::new(first, Hour::containing(now))?.within_archive(now)?));
        }
        // A follow job may start at an hour that has not ended yet, so its range is not limited to the archive's.
        if self.follow.follow {
            let from = self.hours.from.as_ref().ok_or_else(|| CommandError::usage(ASK_FOR_RANGE))?;
            let range = HourRange::parse(from, None)?;
            self.hours.warn_about_time_zone(range);
            return Ok(Some(range));
        }
        self.hours.optional_range()
    }

    async fn run_embedded(
        &self,
        source: Source,
        range: HourRange,
        options: Options,
        filter: Option<Filter>,
    ) -> Result<Job> {
        if self.detach {
            return Err(CommandError::usage("--detach needs a --coordinator that keeps running the job"));
        }
        let shutdown = signals::shutdown_token()?;
        let lake = self.lake.open_or_create().await?;
        // A job that ends is indexed by this command, which can show the progress. The coordinator indexes a follow job.
        let indexes_after_job = cfg!(feature = "sql") && self.index && !self.follow.follow;
        let options = Options { index: self.index && !indexes_after_job, ..options };
        let hooks = if self.follow.derive || options.index {
            commit_hooks(QueryLimitArgs::from_environment()?.local_engine(lake.clone()))
        } else {
            None
        };
        let cluster = EmbeddedCluster::start(lake.clone(), source, self.worker.create_worker(), hooks).await?;
        let job = cluster.run_job(range, options, self.follow.settings(), filter, shutdown.clone()).await?;
        #[cfg(feature = "sql")]
        if indexes_after_job && job.state().is_success() {
            drop(cluster);
            let index_error = crate::commands::index::update_after_job(lake, range, &self.worker, shutdown).await.err();
            return Ok(Job { index_error: index_error.map(|error| error.message().into()).unwrap_or_default(), ..job });
        }
        Ok(job)
    }
}
