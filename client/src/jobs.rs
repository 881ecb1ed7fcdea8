//! Submitting, following and cancelling jobs.

use std::time::Duration;

use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};
use ghlake_proto::v1::jobs_client::JobsClient;
use ghlake_proto::v1::workers_client::WorkersClient;
use ghlake_proto::v1::{
    CancelRequest, CoordinatorMessage, Follow, GetRequest, Job, JobState, ListRequest, Options, SubmitRequest,
    WatchRequest, WorkerMessage,
};
use ghlake_proto::{Hour, HourRange};
use tokio::time::Instant;
use tonic::{Status, Streaming};

use crate::connect::Transport;
use crate::{Client, Error, ErrorKind};

const MAX_MESSAGE: usize = 256 << 20;
const RECONNECT_PAUSE: Duration = Duration::from_millis(500);

impl Client {
    /// Returns as soon as the coordinator has the job in its journal.
    pub async fn submit(&self, hours: HourRange, options: Options) -> Result<Job, Error> {
        let request = SubmitRequest { hours: Some(hours.into()), options: Some(options), follow: None };
        self.answer(self.calls().submit(request).await)
    }

    /// Submits a job that loads every hour from `first` on, as it appears, until the job is cancelled.
    pub async fn follow(&self, first: Hour, options: Options, follow: Follow) -> Result<Job, Error> {
        let hours = Some(HourRange::from(first).into());
        self.answer(self.calls().submit(SubmitRequest { hours, options: Some(options), follow: Some(follow) }).await)
    }

    pub async fn job(&self, id: &str) -> Result<Job, Error> {
        self.answer(self.calls().get(GetRequest { job: id.into() }).await)
    }

    /// At most `limit` jobs: the running ones, and then the newest.
    pub async fn jobs(&self, limit: u32) -> Result<Vec<Job>, Error> {
        Ok(self.answer(self.calls().list(ListRequest { limit }).await)?.jobs)
    }

    /// Fails if the job's commit has begun.
    pub async fn cancel(&self, id: &str) -> Result<Job, Error> {
        self.answer(self.calls().cancel(CancelRequest { job: id.into() }).await)
    }

    /// The job as it changes; the last item is its end. It outlasts a restart of the coordinator.
    pub fn watch(&self, id: &str) -> BoxStream<'static, Result<Job, Error>> {
        let watch = Watch { client: self.clone(), id: id.into(), updates: None, lost: None };
        let next = |watch: Option<Watch>| async move {
            let Some(mut watch) = watch else { return Ok(None) };
            let job = watch.next().await?;
            let rest = (job.state() == JobState::Running).then_some(watch);
            Ok(Some((job, rest)))
        };
        stream::try_unfold(Some(watch), next).boxed()
    }

    /// The job's end, whatever its state is then.
    pub async fn wait(&self, id: &str) -> Result<Job, Error> {
        self.watch(id).try_fold(Job::default(), |_, job| async { Ok(job) }).await
    }

    /// Opens a worker's stream.
    #[doc(hidden)]
    pub async fn work(
        &self,
        reports: BoxStream<'static, WorkerMessage>,
    ) -> Result<BoxStream<'static, Result<CoordinatorMessage, Status>>, Status> {
        Ok(WorkersClient::new(self.transport.clone()).work(reports).await?.into_inner().boxed())
    }

    fn calls(&self) -> JobsClient<Transport> {
        JobsClient::new(self.transport.clone()).max_decoding_message_size(MAX_MESSAGE)
    }

    fn answer<T>(&self, answer: Result<tonic::Response<T>, Status>) -> Result<T, Error> {
        answer.map(tonic::Response::into_inner).map_err(|status| self.failed(status))
    }
}

struct Watch {
    client: Client,
    id: String,
    updates: Option<Streaming<Job>>,
    /// Since when there has been no connection.
    lost: Option<Instant>,
}

impl Watch {
    async fn next(&mut self) -> Result<Job, Error> {
        loop {
            let error = match self.receive().await {
                Ok(job) => return Ok(job),
                Err(error) => error,
            };
            let lost = *self.lost.get_or_insert_with(Instant::now);
            if error.kind() != ErrorKind::Unreachable || lost.elapsed() >= self.client.patience {
                return Err(error);
            }
            tokio::time::sleep(RECONNECT_PAUSE).await;
        }
    }

    async fn receive(&mut self) -> Result<Job, Error> {
        let mut updates = match self.updates.take() {
            Some(updates) => updates,
            None => self.client.answer(self.client.calls().watch(WatchRequest { job: self.id.clone() }).await)?,
        };
        // The coordinator sends no errors in this stream, so whatever ends it early is the connection.
        let job = updates.message().await.ok().flatten();
        let job = job
            .ok_or_else(|| Error::new(ErrorKind::Unreachable, format!("lost the server at {}", self.client.server)))?;
        (self.updates, self.lost) = (Some(updates), None);
        Ok(job)
    }
}
