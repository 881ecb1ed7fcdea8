//! The coordinator as its callers see it: it takes jobs from clients and connections from workers.

use std::sync::Arc;
use std::time::Duration;

use futures::Stream;
use futures::stream::BoxStream;
use ghlake_delta::Lake;
use ghlake_events::journal;
use ghlake_proto::HourRange;
use ghlake_proto::v1::{CoordinatorMessage, Filter, Follow, Job, Options, WorkerMessage};

use crate::error::Error;
use crate::metrics::CoordinatorMetrics;
use crate::scheduler::Event;
use crate::settings::CoordinatorSettings;
use crate::state::Shared;
use crate::{connections, follow, jobs, plan};

/// How often the scheduler looks for silent workers and slow shards.
const TICK_INTERVAL: Duration = Duration::from_millis(250);

pub struct Coordinator {
    shared: Arc<Shared>,
    /// Held during a submission, so that two of them cannot both pass the check of `max_jobs`.
    submission_lock: tokio::sync::Mutex<()>,
}

impl Coordinator {
    /// Starts a coordinator, and resumes the jobs that an earlier one of the same name left unfinished.
    pub async fn start(lake: Lake, settings: CoordinatorSettings) -> Result<Arc<Coordinator>, Error> {
        let mut unfinished = if settings.is_embedded() { Vec::new() } else { journal::end_expired_jobs(&lake).await? };
        unfinished.retain(|job| job.coordinator == settings.name);
        let lake_id = ghlake_events::lake_id(&lake).await?.unwrap_or_default();
        let shared = Arc::new(Shared::new(lake, lake_id, settings));
        resume_jobs(&shared, unfinished);

        let weak = Arc::downgrade(&shared);
        tokio::spawn(async move {
            while let Some(shared) = weak.upgrade() {
                shared.state().handle(Event::Tick);
                tokio::time::sleep(TICK_INTERVAL).await;
            }
        });
        Ok(Arc::new(Coordinator { shared, submission_lock: ().into() }))
    }

    /// Submits a job, and returns it once it is in the journal. With `follow`, the job loads every hour from the first
    /// one of `range` on, until it is cancelled. Without a `filter`, the job uses the table's.
    pub async fn submit(
        self: &Arc<Self>,
        range: HourRange,
        options: Options,
        follow: Option<Follow>,
        filter: Option<Filter>,
    ) -> Result<Job, Error> {
        let this = self.clone();
        jobs::run_to_completion(async move {
            let _guard = this.submission_lock.lock().await;
            let shared = &this.shared;
            let settings = &shared.settings;
            if shared.state().jobs.len() >= settings.max_jobs {
                return Err(Error::TooManyJobs(settings.max_jobs));
            }
            match follow {
                Some(follow) => follow::start(shared, range.first(), options, follow, filter).await,
                None => {
                    let job = plan::new_job(&settings.source, &settings.name, range, options);
                    jobs::start(shared.clone(), job, filter).await
                }
            }
        })
        .await
    }

    /// Any job of the lake, whoever runs it.
    pub async fn job(&self, id: &str) -> Result<Job, Error> {
        jobs::get(&self.shared, id).await
    }

    /// This coordinator's unfinished jobs, and then the lake's other jobs, newest first.
    pub async fn jobs(&self, limit: usize) -> Result<Vec<Job>, Error> {
        jobs::list(&self.shared, limit).await
    }

    /// The job each time that it changes. The last item is its end.
    pub async fn watch(&self, id: &str) -> Result<BoxStream<'static, Job>, Error> {
        jobs::watch(&self.shared, id).await
    }

    /// Cancels a job whose commit has not begun, and returns once its end is in the journal.
    pub async fn cancel(&self, id: &str) -> Result<Job, Error> {
        jobs::cancel(&self.shared, id).await
    }

    /// Connects the worker that sends `reports`, and returns the stream of messages for it.
    pub fn connect_worker(
        &self,
        reports: impl Stream<Item = WorkerMessage> + Send + 'static,
    ) -> BoxStream<'static, CoordinatorMessage> {
        connections::connect(&self.shared, reports)
    }

    pub fn metrics(&self) -> CoordinatorMetrics {
        let state = self.shared.state();
        CoordinatorMetrics {
            jobs: state.jobs.len(),
            shards_queued: state.scheduler.queued_shards(),
            workers: state.scheduler.worker_loads(),
            totals: state.totals.clone(),
        }
    }
}

fn resume_jobs(shared: &Arc<Shared>, unfinished: Vec<Job>) {
    for job in &unfinished {
        tracing::info!(job = job.id, "resuming the job");
    }
    let (follow_jobs, other_jobs): (Vec<Job>, Vec<Job>) = unfinished.into_iter().partition(|job| job.follow.is_some());
    for job in &other_jobs {
        jobs::resume(shared, job.clone());
    }
    for job in follow_jobs {
        let rounds = other_jobs.iter().filter(|round| round.parent == job.id).map(|round| round.id.clone()).collect();
        follow::resume(shared, job, rounds);
    }
}
