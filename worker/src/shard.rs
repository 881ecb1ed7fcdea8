//! The shard function, [`Worker::run`]: it converts the hours of a shard one after the other.

use std::collections::VecDeque;
use std::sync::Arc;

use ghlake_events::results::protocol_for;
use ghlake_proto::v1::{HourResult, HourSpec, Outcome, ShardResult, ShardSpec};
use tokio::sync::Mutex;
use tracing::Instrument;

use crate::error::HourError;
use crate::pipeline::hour::HourTask;
use crate::pipeline::job::JobContext;
use crate::runtime::progress::Progress;
use crate::runtime::resources::Resources;
use crate::runtime::settings::Settings;

/// For how many jobs a worker keeps the connections and directory listings.
const CACHED_JOBS: usize = 16;

/// Runs any number of shards at once, within one budget of cores and memory. No result depends on state that the worker
/// keeps between shards.
pub struct Worker {
    resources: Arc<Resources>,
    /// The most recently opened job is at the front.
    cached_jobs: Mutex<VecDeque<Arc<JobContext>>>,
    /// The combined progress of all shards that this worker has run.
    pub total: Arc<Progress>,
}

impl Worker {
    /// Creates a worker and starts its threads.
    pub fn new(settings: Settings) -> Arc<Worker> {
        let resources = Arc::new(Resources::new(settings));
        Arc::new(Worker { resources, cached_jobs: Mutex::default(), total: Arc::default() })
    }

    /// How many shards this worker should be given at once to keep it busy.
    pub fn slots(&self) -> usize {
        self.resources.settings.downloads
    }

    /// Prepares the hours of `spec`. Failures are reported in the result, hour by hour. Dropping the future stops the
    /// work and leaves no half-written file.
    pub async fn run(&self, spec: &ShardSpec, progress: &Arc<Progress>) -> ShardResult {
        let mut job = self.job_context(spec).await;
        let mut hours = Vec::with_capacity(spec.hours.len());
        for hour in &spec.hours {
            let span = tracing::info_span!("shard", job = %spec.job, shard = %spec.hours[0].hour);
            let result = match &job {
                Ok(job) => self.run_hour(job, hour, progress).instrument(span).await,
                Err(error) => Err(error.clone()),
            };
            if let Err(error @ HourError::Blocked(_)) = &result {
                // The remaining hours would fail in the same way, so they get this error without being tried.
                job = Err(error.clone());
            }
            hours.push(result.unwrap_or_else(|error| failed_hour(hour, &error)));
            progress.add_hour();
        }
        ShardResult { protocol: protocol_for(&spec.filter_id), job: spec.job.clone(), hours }
    }

    async fn run_hour(
        &self,
        job: &JobContext,
        spec: &HourSpec,
        progress: &Arc<Progress>,
    ) -> Result<HourResult, HourError> {
        let hour = spec.hour.parse().map_err(|error| HourError::Permanent(format!("{error}")))?;
        let task = HourTask { job, hour, spec, resources: &self.resources, progress };
        Box::pin(task.run()).await
    }

    /// Returns the cached context of the shard's job, or opens one.
    async fn job_context(&self, spec: &ShardSpec) -> Result<Arc<JobContext>, HourError> {
        let job_spec = ShardSpec { hours: Vec::new(), ..spec.clone() };
        let mut cached_jobs = self.cached_jobs.lock().await;
        if let Some(job) = cached_jobs.iter().find(|job| job.spec == job_spec) {
            return Ok(job.clone());
        }
        // A filter can be large, and every round of a follow job has the same one.
        let same_filter = cached_jobs.iter().find(|job| job.spec.filter_id == spec.filter_id);
        let job = Arc::new(JobContext::open(job_spec, same_filter.and_then(|job| job.filter.clone())).await?);
        cached_jobs.push_front(job.clone());
        cached_jobs.truncate(CACHED_JOBS);
        Ok(job)
    }
}

fn failed_hour(spec: &HourSpec, error: &HourError) -> HourResult {
    let outcome = match error {
        HourError::Blocked(_) => Outcome::Blocked,
        _ => Outcome::Failed,
    };
    HourResult { hour: spec.hour.clone(), outcome: outcome.into(), error: error.to_string(), ..Default::default() }
}
