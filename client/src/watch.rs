//! Watches a job until it ends, and reconnects if the connection to the coordinator breaks.

use std::time::Duration;

use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};
use ghlake_proto::v1::{Job, JobState, WatchRequest};
use tokio::time::Instant;
use tonic::Streaming;

use crate::client::Client;
use crate::error::{Error, ErrorKind};

const RECONNECT_INTERVAL: Duration = Duration::from_millis(500);

impl Client {
    /// Returns a stream that yields the job each time it changes. The last item shows how the job ended.
    ///
    /// The stream survives a restart of the coordinator: it keeps trying to reconnect until the client's reconnect
    /// timeout has passed, and only then yields an error.
    pub fn watch(&self, id: &str) -> BoxStream<'static, Result<Job, Error>> {
        let watcher = JobWatcher { client: self.clone(), job_id: id.into(), updates: None, disconnected_since: None };
        // The state of the stream is `None` once the job has ended.
        let next_item = |watcher: Option<JobWatcher>| async move {
            let Some(mut watcher) = watcher else { return Ok(None) };
            let job = watcher.next_update().await?;
            let next_state = (job.state() == JobState::Running).then_some(watcher);
            Ok(Some((job, next_state)))
        };
        stream::try_unfold(Some(watcher), next_item).boxed()
    }

    /// Waits until the job has ended, and returns it.
    ///
    /// A job that failed or was cancelled is returned as `Ok` too, so check its state.
    pub async fn wait(&self, id: &str) -> Result<Job, Error> {
        let mut updates = self.watch(id);
        let mut latest = Job::default();
        while let Some(job) = updates.try_next().await? {
            latest = job;
        }
        Ok(latest)
    }
}

struct JobWatcher {
    client: Client,
    job_id: String,
    /// The open gRPC stream, if there is one.
    updates: Option<Streaming<Job>>,
    /// The time of the first failure since the last update arrived.
    disconnected_since: Option<Instant>,
}

impl JobWatcher {
    /// Waits for the next update, and reconnects as often as the client's reconnect timeout allows.
    async fn next_update(&mut self) -> Result<Job, Error> {
        loop {
            let error = match self.try_receive().await {
                Ok(job) => return Ok(job),
                Err(error) => error,
            };
            let disconnected_for = self.disconnected_since.get_or_insert_with(Instant::now).elapsed();
            if error.kind() != ErrorKind::Unreachable || disconnected_for >= self.client.reconnect_timeout {
                return Err(error);
            }
            tokio::time::sleep(RECONNECT_INTERVAL).await;
        }
    }

    /// Receives one update, after opening the gRPC stream if necessary. After a failure, no stream is open.
    async fn try_receive(&mut self) -> Result<Job, Error> {
        let mut updates = match self.updates.take() {
            Some(updates) => updates,
            None => {
                let request = WatchRequest { job: self.job_id.clone() };
                self.client.message_of(self.client.jobs_service().watch(request).await)?
            }
        };
        // The coordinator never sends an error in this stream. So an error or an early end means that the connection
        // has broken.
        let Ok(Some(job)) = updates.message().await else {
            let message = format!("lost the connection to the server at {}", self.client.url);
            return Err(Error::new(ErrorKind::Unreachable, message));
        };
        self.updates = Some(updates);
        self.disconnected_since = None;
        Ok(job)
    }
}
