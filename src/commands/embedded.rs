//! Runs a job in this process, with the same coordinator and worker as a cluster has. Channels connect the two.

use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, future};
use ghlake_coordinator::plan::Source;
use ghlake_coordinator::scheduler::SchedulerConfig;
use ghlake_coordinator::{CommitHooks, Coordinator, CoordinatorSettings};
use ghlake_delta::Lake;
use ghlake_proto::HourRange;
use ghlake_proto::v1::{Filter, Follow, Job, Options};
use ghlake_worker::Worker;
use ghlake_worker::session::Session;
use tokio_util::sync::CancellationToken;

use crate::error::{CommandError, Result};
use crate::output::progress::ProgressReporter;

/// A coordinator and one worker in this process.
pub struct EmbeddedCluster {
    coordinator: Arc<Coordinator>,
    session: Session,
}

impl EmbeddedCluster {
    /// Starts the coordinator. The worker connects to it when a job is run.
    pub async fn start(
        lake: Lake,
        source: Source,
        worker: Arc<Worker>,
        hooks: Option<CommitHooks>,
    ) -> Result<EmbeddedCluster> {
        let settings = CoordinatorSettings {
            // A coordinator without a name resumes no earlier jobs.
            name: String::new(),
            source,
            converter: ghlake_worker::CONVERTER,
            // Leases never expire: the worker cannot die without the coordinator, and it must keep its shards when a
            // laptop wakes from sleep.
            scheduling: SchedulerConfig { lease: Duration::MAX, straggler: Duration::from_secs(3600) },
            heartbeat: Duration::from_millis(200),
            max_jobs: 1,
            hooks,
        };
        let coordinator = Coordinator::start(lake, settings).await?;
        let session =
            Session { worker, name: "embedded".into(), drain: CancellationToken::new(), joined: Default::default() };
        Ok(EmbeddedCluster { coordinator, session })
    }

    /// Runs one job to its end and shows its progress. Cancelling `shutdown` cancels the job.
    pub async fn run_job(
        &self,
        range: HourRange,
        options: Options,
        follow: Option<Follow>,
        filter: Option<Filter>,
        shutdown: CancellationToken,
    ) -> Result<Job> {
        let mut job = self.coordinator.submit(range, options, follow, filter).await?;
        let id = job.id.clone();
        let connect = |messages| future::ok(self.coordinator.connect_worker(messages).map(Ok).boxed());
        tokio::select! {
            result = self.watch(&mut job) => result?,
            result = self.session.run(connect) => result.map_err(CommandError::failed)?,
            never = self.cancel_on_shutdown(&id, shutdown) => match never {},
        }
        Ok(job)
    }

    /// Keeps `job` up to date and shows its progress, until it has ended.
    async fn watch(&self, job: &mut Job) -> Result {
        let mut reporter = ProgressReporter::start(job);
        let mut updates = self.coordinator.watch(&job.id).await?;
        while let Some(update) = updates.next().await {
            reporter.update(&update);
            *job = update;
        }
        Ok(())
    }

    /// Never returns, so that the job is watched to its end: a job that has started to commit cannot be cancelled.
    async fn cancel_on_shutdown(&self, id: &str, shutdown: CancellationToken) -> std::convert::Infallible {
        shutdown.cancelled().await;
        if let Err(error) = self.coordinator.cancel(id).await {
            tracing::warn!("{error}");
        }
        future::pending().await
    }
}
