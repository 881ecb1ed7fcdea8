//! `ghlake ingest`, through a coordinator or with one in this process.

use std::time::Duration;

use clap::Args;
use futures::{StreamExt, future};
use ghlake_coordinator::scheduler::Config;
use ghlake_coordinator::{Coordinator, Settings};
use ghlake_proto::HourRange;
use ghlake_proto::v1::{Job, Options};
use ghlake_worker::session::Session;
use tokio_util::sync::CancellationToken;

use super::jobs;
use crate::args::{Hours, JobArgs, LakeArg, Remote, SourceArg, WorkerArgs};
use crate::failure::{Failure, Result};
use crate::print::progress::Meter;
use crate::print::report;
use crate::signals;

#[derive(Args)]
pub struct Ingest {
    #[command(flatten)]
    hours: Hours,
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
    job: JobArgs,
    #[command(flatten)]
    worker: WorkerArgs,
    #[command(flatten)]
    remote: Remote,
}

impl Ingest {
    pub async fn run(self) -> Result {
        report::conclude(self.job().await, self.json, self.detach)
    }

    async fn job(&self) -> Result<Job> {
        let (range, options) = (self.hours.required()?, self.job.options()?);
        let Some(client) =
            self.remote.connect(&[("--lake", &self.lake.lake), ("--source", &self.source.source)]).await?
        else {
            if self.detach {
                return Err(Failure::usage("--detach needs a --coordinator to leave the job with"));
            }
            return self.embedded(range, options).await;
        };
        let job = client.submit(range, options).await?;
        if self.detach { Ok(job) } else { jobs::follow(&client, job).await }
    }

    /// The same coordinator and the same worker as on a cluster, joined by channels in place of a socket.
    async fn embedded(&self, range: HourRange, options: Options) -> Result<Job> {
        let (source, stop) = (self.source.source(true)?, signals::stop()?);
        let settings = Settings {
            name: String::new(),
            source,
            converter: ghlake_worker::CONVERTER,
            // The worker cannot die by itself, and a laptop that sleeps must not cost it its shards.
            scheduling: Config { lease: Duration::MAX, straggler: Duration::from_secs(3600) },
            heartbeat: Duration::from_millis(200),
            max_jobs: 1,
        };
        let coordinator = Coordinator::start(self.lake.open_or_create().await?, settings).await?;
        let session = Session {
            worker: self.worker.worker(),
            name: "embedded".into(),
            drain: CancellationToken::new(),
            joined: Default::default(),
        };
        let dial = |reports| future::ok(coordinator.attach(reports).map(Ok).boxed());

        let mut job = coordinator.submit(range, options).await?;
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
