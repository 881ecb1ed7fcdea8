//! Starts, lists, watches and cancels the jobs of a coordinator.

use std::sync::Arc;

use futures::stream::BoxStream;
use futures::{StreamExt, stream};
use ghlake_events::journal;
use ghlake_proto::v1::{Filter, Job, JobState};
use tokio::sync::watch;
use tokio_stream::wrappers::WatchStream;

use crate::error::Error;
use crate::scheduler::Event;
use crate::state::{Phase, Shared};
use crate::{driver, plan};

/// Plans a new job, writes it to the journal, and starts its driver.
pub(crate) async fn start(shared: Arc<Shared>, job: Job, filter: Option<Filter>) -> Result<Job, Error> {
    shared.settings.check_can_index(job.options.unwrap_or_default()).map_err(Error::Invalid)?;
    run_to_completion(async move {
        let (job, work) = plan::submit(&shared.lake, job, filter).await?;
        shared.add_job(&job, Phase::Starting);
        tokio::spawn(driver::run(shared, job.clone(), Some(work)));
        Ok(job)
    })
    .await
}

/// Starts the driver of a job that an earlier process left unfinished in the journal.
pub(crate) fn resume(shared: &Arc<Shared>, job: Job) {
    shared.add_job(&job, Phase::Committing);
    tokio::spawn(driver::run(shared.clone(), job, None));
}

/// Runs a submission in a task of its own. Otherwise a client that hangs up half-way could leave a job in the journal
/// that nobody runs.
pub(crate) async fn run_to_completion(
    submission: impl Future<Output = Result<Job, Error>> + Send + 'static,
) -> Result<Job, Error> {
    tokio::spawn(submission).await.map_err(|error| ghlake_delta::Error::io("submit the job", &error))?
}

/// Any job of the lake, whoever runs it.
pub(crate) async fn get(shared: &Shared, id: &str) -> Result<Job, Error> {
    match subscribe(shared, id) {
        Some(status) => Ok(status.borrow().clone()),
        None => journal::job(&shared.lake, id).await?.ok_or_else(|| Error::NoSuchJob(id.into())),
    }
}

/// This coordinator's unfinished jobs, however old they are, and then the lake's other jobs, newest first.
pub(crate) async fn list(shared: &Shared, limit: usize) -> Result<Vec<Job>, Error> {
    let mut active: Vec<Job> = shared.state().jobs.values().map(|job| job.status.borrow().clone()).collect();
    active.sort_by_key(|job| std::cmp::Reverse(job.submitted_at));
    let mut others = journal::jobs(&shared.lake, limit).await?;
    others.retain(|other| active.iter().all(|job| job.id != other.id));
    Ok(active.into_iter().chain(others).take(limit).collect())
}

/// The job each time that it changes. The last item is its end.
pub(crate) async fn watch(shared: &Shared, id: &str) -> Result<BoxStream<'static, Job>, Error> {
    let Some(status) = subscribe(shared, id) else {
        return Ok(stream::iter([ended_job(shared, id).await?]).boxed());
    };
    let next_until_end = |mut updates: Option<WatchStream<Job>>| async move {
        let job = updates.as_mut()?.next().await?;
        let remaining = updates.filter(|_| job.state() == JobState::Running);
        Some((job, remaining))
    };
    Ok(stream::unfold(Some(WatchStream::new(status)), next_until_end).boxed())
}

/// Returns when the job's end is in the journal. Cancelling a job twice is not an error.
pub(crate) async fn cancel(shared: &Shared, id: &str) -> Result<Job, Error> {
    request_stop(shared, id)?;
    let job = watch(shared, id).await?.fold(Job::default(), |_, job| async { job }).await;
    match job.state() {
        JobState::Cancelled => Ok(job),
        // The job was committed, and only its indexing has been stopped.
        _ if !job.index_error.is_empty() => Ok(job),
        state => Err(Error::Refused(format!("job {id} cannot be cancelled: it has ended as {}", state.name()))),
    }
}

fn request_stop(shared: &Shared, id: &str) -> Result<(), Error> {
    let mut state = shared.state();
    match state.jobs.get_mut(id).map(|job| &mut job.phase) {
        Some(Phase::Committing) => {
            return Err(Error::Refused(format!("job {id} cannot be cancelled: its commit has begun")));
        }
        Some(Phase::Following(stop) | Phase::Indexing(stop)) => stop.notify_one(),
        Some(phase @ Phase::Starting) => *phase = Phase::Stopping,
        _ => state.handle(Event::Cancel { job: id.into() }),
    }
    Ok(())
}

/// Looks up a job that this coordinator is not running, and fails if somebody else still is.
async fn ended_job(shared: &Shared, id: &str) -> Result<Job, Error> {
    let job = get(shared, id).await?;
    if job.state() != JobState::Running {
        Ok(job)
    } else if job.coordinator.is_empty() {
        Err(Error::Refused(format!("job {id} was started without a coordinator")))
    } else {
        Err(Error::Refused(format!("job {id} belongs to the coordinator named {}", job.coordinator)))
    }
}

fn subscribe(shared: &Shared, id: &str) -> Option<watch::Receiver<Job>> {
    shared.state().jobs.get(id).map(|job| job.status.subscribe())
}
