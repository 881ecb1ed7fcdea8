//! `ghlake ingest`, through a coordinator or with one in this process.

use std::time::Duration;

use clap::Args;
use futures::{StreamExt, future};
use ghlake_coordinator::scheduler::Config;
use ghlake_coordinator::{Coordinator, Settings};
use ghlake_proto::v1::{Follow, Job, Options};
use ghlake_proto::{Hour, HourRange};
use ghlake_worker::session::Session;
use tokio_util::sync::CancellationToken;

use super::jobs;
use crate::args::{self, Hours, JobArgs, LakeArg, QueryArgs, Remote, SourceArg, WorkerArgs, ms};
use crate::failure::{Failure, Result};
use crate::print::progress::Meter;
use crate::print::report;
use crate::signals;

#[derive(Args)]
pub struct Ingest {
    #[command(flatten)]
    hours: Hours,
    /// In place of FROM and TO: the hours that have ended within this time, like 24h
    #[arg(long, value_name = "TIME", value_parser = args::duration, conflicts_with = "from")]
    last: Option<Duration>,
    #[command(flatten)]
    lake: LakeArg,
    #[command(flatten)]
    source: SourceArg,
    /// Print the report as one JSON object, on failure too
    #[arg(long)]
    json: bool,
    /// Return as soon as the coordinator has the job
    #[arg(long)]
    detach: bool,
    #[command(flatten)]
    follow: FollowArgs,
    #[command(flatten)]
    job: JobArgs,
    #[command(flatten)]
    worker: WorkerArgs,
    #[command(flatten)]
    remote: Remote,
}

#[derive(Args)]
#[command(next_help_heading = "Following")]
struct FollowArgs {
    /// Catch up from FROM, then commit each hour as it appears, until stopped
    #[arg(long, conflicts_with = "to")]
    follow: bool,
    /// The pause before a late hour is asked for again; it doubles up to 60 times this [default: 1m]
    #[arg(long, value_name = "TIME", value_parser = args::duration, requires = "follow")]
    poll: Option<Duration>,
    /// Give a missing hour up this long after its end [default: 3d]
    #[arg(long, value_name = "TIME", value_parser = args::duration, requires = "follow")]
    late_window: Option<Duration>,
    /// Run `ghlake derive` after each commit
    #[arg(long, requires = "follow")]
    derive: bool,
}

impl FollowArgs {
    fn settings(&self) -> Option<Follow> {
        self.follow.then(|| Follow { poll_ms: ms(self.poll), window_ms: ms(self.late_window), derive: self.derive })
    }
}

impl Ingest {
    pub async fn run(self) -> Result {
        report::conclude(self.job().await, self.json, self.detach)
    }

    fn range(&self) -> Result<HourRange> {
        let now = chrono::Utc::now();
        match (self.last, &self.hours.from) {
            (Some(time), _) => {
                let first = Hour::containing(now - time.max(Duration::from_secs(3600)));
                Ok(HourRange::new(first, Hour::containing(now))?.within_archive(now)?)
            }
            // The first hour need not have ended yet.
            (None, Some(from)) if self.follow.follow => {
                let range = HourRange::parse(from, None)?;
                self.hours.warn_of_zone(range);
                Ok(range)
            }
            (None, _) => self.hours.required(),
        }
    }

    async fn job(&self) -> Result<Job> {
        let (range, options) = (self.range()?, self.job.options()?);
        let Some(client) =
            self.remote.connect(&[("--lake", &self.lake.lake), ("--source", &self.source.source)]).await?
        else {
            if self.detach {
                return Err(Failure::usage("--detach needs a --coordinator to leave the job with"));
            }
            return self.embedded(range, options).await;
        };
        let job = match self.follow.settings() {
            Some(follow) => client.follow(range.first(), options, follow).await?,
            None => client.submit(range, options).await?,
        };
        if self.detach { Ok(job) } else { jobs::follow(&client, job).await }
    }

    /// The same coordinator and the same worker as on a cluster, joined by channels in place of a socket.
    async fn embedded(&self, range: HourRange, options: Options) -> Result<Job> {
        let (source, stop) = (self.source.source(true)?, signals::stop()?);
        let lake = self.lake.open_or_create().await?;
        let limits = self.follow.derive.then(QueryArgs::from_variables).transpose()?;
        let engine = limits.map(|limits| limits.engine(lake.clone(), false));
        let settings = Settings {
            name: String::new(),
            source,
            converter: ghlake_worker::CONVERTER,
            // The worker cannot die by itself, and a laptop that sleeps must not cost it its shards.
            scheduling: Config { lease: Duration::MAX, straggler: Duration::from_secs(3600) },
            heartbeat: Duration::from_millis(200),
            max_jobs: 1,
            derive: engine.and_then(super::deriver),
        };
        let coordinator = Coordinator::start(lake, settings).await?;
        let session = Session {
            worker: self.worker.worker(),
            name: "embedded".into(),
            drain: CancellationToken::new(),
            joined: Default::default(),
        };
        let dial = |reports| future::ok(coordinator.attach(reports).map(Ok).boxed());

        let mut job = coordinator.submit(range, options, self.follow.settings()).await?;
        let (id, mut meter) = (job.id.clone(), Meter::start(&job));
        let follow = async {
            let mut updates = coordinator.watch(&id).await?;
            while let Some(update) = updates.next().await {
                meter.update(&update);
                job = update;
            }
            Ok::<_, Failure>(())
        };
        let cancel_on_signal = async {
            stop.cancelled().await;
            if let Err(refusal) = coordinator.cancel(&id).await {
                tracing::warn!("{refusal}");
            }
            future::pending().await
        };
        tokio::select! {
            followed = follow => followed?,
            worked = session.run(dial) => worked.map_err(Failure::failed)?,
            never = cancel_on_signal => never,
        }
        Ok(job)
    }
}
