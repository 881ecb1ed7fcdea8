//! The coordinator's gRPC services.

use std::sync::Arc;

use futures::stream::BoxStream;
use futures::{StreamExt, future};
use ghlake_proto::HourRange;
use ghlake_proto::v1::jobs_server::Jobs;
use ghlake_proto::v1::workers_server::Workers;
use ghlake_proto::v1::{
    CancelRequest, CoordinatorMessage, GetRequest, Job, ListRequest, ListResponse, SubmitRequest, WatchRequest,
    WorkerMessage,
};
use tonic::{Request, Response, Status, Streaming};

use crate::{Coordinator, Error};

const DEFAULT_LIST: usize = 100;
const LONGEST_LIST: usize = 10_000;

type Answer<T> = Result<Response<T>, Status>;

#[derive(Clone)]
pub struct Service(pub Arc<Coordinator>);

#[tonic::async_trait]
impl Jobs for Service {
    type WatchStream = BoxStream<'static, Result<Job, Status>>;

    async fn submit(&self, request: Request<SubmitRequest>) -> Answer<Job> {
        let SubmitRequest { hours, options, follow } = request.into_inner();
        let range = HourRange::try_from(&hours.unwrap_or_default()).map_err(Error::from)?;
        let job = self.0.submit(range, options.unwrap_or_default(), follow).await?;
        tracing::info!(job = job.id, "a job for {range} was submitted");
        Ok(job.into())
    }

    async fn get(&self, request: Request<GetRequest>) -> Answer<Job> {
        Ok(self.0.job(&request.get_ref().job).await?.into())
    }

    async fn list(&self, request: Request<ListRequest>) -> Answer<ListResponse> {
        let limit = match request.get_ref().limit as usize {
            0 => DEFAULT_LIST,
            limit => limit.min(LONGEST_LIST),
        };
        Ok(ListResponse { jobs: self.0.jobs(limit).await? }.into())
    }

    async fn watch(&self, request: Request<WatchRequest>) -> Answer<Self::WatchStream> {
        Ok(Response::new(self.0.watch(&request.get_ref().job).await?.map(Ok).boxed()))
    }

    async fn cancel(&self, request: Request<CancelRequest>) -> Answer<Job> {
        Ok(self.0.cancel(&request.get_ref().job).await?.into())
    }
}

#[tonic::async_trait]
impl Workers for Service {
    type WorkStream = BoxStream<'static, Result<CoordinatorMessage, Status>>;

    async fn work(&self, request: Request<Streaming<WorkerMessage>>) -> Answer<Self::WorkStream> {
        let reports = request.into_inner().scan((), |(), report| future::ready(report.ok()));
        Ok(Response::new(self.0.attach(reports).map(Ok).boxed()))
    }
}
