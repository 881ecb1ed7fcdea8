//! The coordinator's gRPC services.

use std::sync::Arc;

use futures::stream::BoxStream;
use futures::{StreamExt, future};
use ghlake_proto::HourRange;
use ghlake_proto::v1::filtered_jobs_server::FilteredJobs;
use ghlake_proto::v1::jobs_server::Jobs;
use ghlake_proto::v1::workers_server::Workers;
use ghlake_proto::v1::{
    CancelRequest, CoordinatorMessage, Filter, FilteredSubmitRequest, GetRequest, Job, ListRequest, ListResponse,
    SubmitRequest, WatchRequest, WorkerMessage,
};
use tonic::{Request, Response, Status, Streaming};

use crate::coordinator::Coordinator;
use crate::error::Error;

const DEFAULT_LIST_LIMIT: usize = 100;
const MAX_LIST_LIMIT: usize = 10_000;

type GrpcResult<T> = Result<Response<T>, Status>;

/// Implements the `Jobs` and `FilteredJobs` services for clients, and the `Workers` service.
#[derive(Clone)]
pub struct GrpcService(pub Arc<Coordinator>);

impl GrpcService {
    async fn submit_job(&self, request: SubmitRequest, filter: Option<Filter>) -> GrpcResult<Job> {
        let SubmitRequest { hours, options, follow } = request;
        let range = HourRange::try_from(&hours.unwrap_or_default()).map_err(Error::from)?;
        let job = self.0.submit(range, options.unwrap_or_default(), follow, filter).await?;
        tracing::info!(job = job.id, "a job for {range} was submitted");
        Ok(job.into())
    }
}

#[tonic::async_trait]
impl FilteredJobs for GrpcService {
    async fn submit(&self, request: Request<FilteredSubmitRequest>) -> GrpcResult<Job> {
        let FilteredSubmitRequest { job, filter } = request.into_inner();
        self.submit_job(job.unwrap_or_default(), Some(filter.unwrap_or_default())).await
    }
}

#[tonic::async_trait]
impl Jobs for GrpcService {
    type WatchStream = BoxStream<'static, Result<Job, Status>>;

    async fn submit(&self, request: Request<SubmitRequest>) -> GrpcResult<Job> {
        self.submit_job(request.into_inner(), None).await
    }

    async fn get(&self, request: Request<GetRequest>) -> GrpcResult<Job> {
        Ok(self.0.job(&request.get_ref().job).await?.into())
    }

    async fn list(&self, request: Request<ListRequest>) -> GrpcResult<ListResponse> {
        let limit = match request.get_ref().limit as usize {
            0 => DEFAULT_LIST_LIMIT,
            limit => limit.min(MAX_LIST_LIMIT),
        };
        Ok(ListResponse { jobs: self.0.jobs(limit).await? }.into())
    }

    async fn watch(&self, request: Request<WatchRequest>) -> GrpcResult<Self::WatchStream> {
        Ok(Response::new(self.0.watch(&request.get_ref().job).await?.map(Ok).boxed()))
    }

    async fn cancel(&self, request: Request<CancelRequest>) -> GrpcResult<Job> {
        Ok(self.0.cancel(&request.get_ref().job).await?.into())
    }
}

#[tonic::async_trait]
impl Workers for GrpcService {
    type WorkStream = BoxStream<'static, Result<CoordinatorMessage, Status>>;

    async fn work(&self, request: Request<Streaming<WorkerMessage>>) -> GrpcResult<Self::WorkStream> {
        let reports = request.into_inner().scan((), |(), report| future::ready(report.ok()));
        Ok(Response::new(self.0.connect_worker(reports).map(Ok).boxed()))
    }
}
