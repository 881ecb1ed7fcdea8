//! The calls that submit, look up and cancel jobs on a coordinator, and the call by which a worker joins one.

use futures::StreamExt;
use futures::stream::BoxStream;
use ghlake_proto::v1::filtered_jobs_client::FilteredJobsClient;
use ghlake_proto::v1::workers_client::WorkersClient;
use ghlake_proto::v1::{
    CancelRequest, CoordinatorMessage, Filter, FilteredSubmitRequest, Follow, GetRequest, Job, ListRequest, Options,
    SubmitRequest, WorkerMessage,
};
use ghlake_proto::{Hour, HourRange};
use tonic::{Code, Status};

use crate::client::Client;
use crate::error::{Error, ErrorKind};

impl Client {
    /// Submits a job that loads `hours`. Returns as soon as the coordinator has recorded the job in its journal; use
    /// [`Client::wait`] to wait until the job ends. If the table has a filter, the job uses it.
    pub async fn submit(&self, hours: HourRange, options: Options) -> Result<Job, Error> {
        let request = SubmitRequest { hours: Some(hours.into()), options: Some(options), follow: None };
        self.message_of(self.jobs_service().submit(request).await)
    }

    /// Submits a job that loads every hour from `first` on as the archive publishes it, until the job is cancelled.
    pub async fn follow(&self, first: Hour, options: Options, follow: Follow) -> Result<Job, Error> {
        let hours = HourRange::from(first);
        let request = SubmitRequest { hours: Some(hours.into()), options: Some(options), follow: Some(follow) };
        self.message_of(self.jobs_service().submit(request).await)
    }

    /// Like [`Client::submit`], but keeps only the events that `filter` selects, and makes that the table's filter.
    ///
    /// If the table has hours under another filter, the job is refused unless it overwrites all of them. A filter
    /// without conditions keeps all events.
    pub async fn submit_filtered(&self, hours: HourRange, options: Options, filter: Filter) -> Result<Job, Error> {
        let request = SubmitRequest { hours: Some(hours.into()), options: Some(options), follow: None };
        self.send_filtered(request, filter).await
    }

    /// Like [`Client::follow`], with a filter as in [`Client::submit_filtered`].
    pub async fn follow_filtered(
        &self,
        first: Hour,
        options: Options,
        follow: Follow,
        filter: Filter,
    ) -> Result<Job, Error> {
        let hours = HourRange::from(first);
        let request = SubmitRequest { hours: Some(hours.into()), options: Some(options), follow: Some(follow) };
        self.send_filtered(request, filter).await
    }

    async fn send_filtered(&self, job: SubmitRequest, filter: Filter) -> Result<Job, Error> {
        let request = FilteredSubmitRequest { job: Some(job), filter: Some(filter) };
        match FilteredJobsClient::new(self.transport.clone()).submit(request).await {
            Err(status) if status.code() == Code::Unimplemented => {
                let message = format!("the server at {} is not a coordinator that can filter; upgrade it", self.url);
                Err(Error::new(ErrorKind::Failed, message))
            }
            response => self.message_of(response),
        }
    }

    /// Returns the current state of the job with this id.
    pub async fn job(&self, id: &str) -> Result<Job, Error> {
        self.message_of(self.jobs_service().get(GetRequest { job: id.into() }).await)
    }

    /// Lists at most `limit` jobs: first the running ones, then the newest of the others. A limit of zero means 100.
    pub async fn jobs(&self, limit: u32) -> Result<Vec<Job>, Error> {
        let list = self.message_of(self.jobs_service().list(ListRequest { limit }).await)?;
        Ok(list.jobs)
    }

    /// Cancels the job with this id. Fails if the job has already begun to commit.
    pub async fn cancel(&self, id: &str) -> Result<Job, Error> {
        self.message_of(self.jobs_service().cancel(CancelRequest { job: id.into() }).await)
    }

    /// Opens a worker's stream: sends `messages` to the coordinator, and returns the coordinator's messages. This is
    /// not part of the public API.
    #[doc(hidden)]
    pub async fn work(
        &self,
        messages: BoxStream<'static, WorkerMessage>,
    ) -> Result<BoxStream<'static, Result<CoordinatorMessage, Status>>, Status> {
        let response = WorkersClient::new(self.transport.clone()).work(messages).await?;
        Ok(response.into_inner().boxed())
    }
}
