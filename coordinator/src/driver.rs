//! The task that takes one job through a coordinator: it schedules the shards, records their results in the journal,
//! and finalizes the job. If some prepared files turn out to be stale, it schedules those hours again.

use std::sync::Arc;
use std::time::Duration;

use ghlake_delta::crash_point;
use ghlake_events::journal;
use ghlake_proto::v1::{HourResult, Job, JobState, Outcome, Progress};
use tokio::sync::{Notify, oneshot};
use tokio::time::{Instant, Interval, MissedTickBehavior};

use crate::error::Error;
use crate::finalize::{self, Finalized};
use crate::plan::{self, Work};
use crate::scheduler::{EndReason, Event};
use crate::state::{Phase, ScheduleEnd, Shared};

/// How often a job's progress is sent to its watchers.
const PUBLISH_INTERVAL: Duration = Duration::from_millis(200);
/// How often accepted results are written to the journal. Workers find those that a crash loses in the lake again.
const JOURNAL_INTERVAL: Duration = Duration::from_secs(1);
/// A job fails when its files have been prepared this often, and were stale at the commit each time.
const MAX_PREPARATIONS: u32 = 4;
/// How long to wait before asking a lake again that did not answer.
const LAKE_RETRY_DELAY: Duration = Duration::from_secs(5);

/// Runs `job` to its end. `work` is `None` for a job that is resumed from the journal.
pub(crate) async fn run(shared: Arc<Shared>, job: Job, work: Option<Work>) {
    let mut driver = Driver { shared: &shared, job };
    driver.run(work).await;
    // Nobody else will find out whether the commit succeeded, so a server keeps the job running until it knows.
    while driver.job.state() == JobState::Unknown && !shared.settings.is_embedded() {
        tracing::warn!(job = driver.job.id, "{}", driver.job.error);
        tokio::time::sleep(LAKE_RETRY_DELAY).await;
        driver.job = Job { state: JobState::Running.into(), error: String::new(), ended_at: 0, ..driver.job };
        driver.run(None).await;
    }
    if driver.job.state().is_success() && driver.job.options.unwrap_or_default().index {
        driver.job.index_error = driver.update_index().await.err().unwrap_or_default();
    }
    crash_point("before-end");
    shared.finish_job(driver.job).await;
}

struct Driver<'a> {
    shared: &'a Shared,
    job: Job,
}

impl Driver<'_> {
    async fn run(&mut self, work: Option<Work>) {
        crash_point("after-submit");
        let planned = match work {
            Some(work) => Ok(work),
            None => self.plan_from_journal().await,
        };
        let mut work = match planned {
            Ok(work) => work,
            Err(error) => return self.abort(Vec::new(), JobState::Failed, error.to_string()),
        };
        for preparation in 1.. {
            let results = match self.schedule(work).await {
                (EndReason::Complete, results) => results,
                (EndReason::Cancelled, results) => return self.abort(results, JobState::Cancelled, String::new()),
                (EndReason::Blocked(cause), results) => return self.abort(results, JobState::Failed, cause),
            };
            work = match finalize::finalize(&self.shared.lake, &mut self.job, results).await {
                Finalized::Ended => return,
                Finalized::PrepareAgain(work) => work,
            };
            if preparation == MAX_PREPARATIONS {
                let error = format!(
                    "the file of {} was prepared {MAX_PREPARATIONS} times, and was never there at the commit; \
                     does a worker see a different disk, or does something delete files in the lake?",
                    work.pending[0].hour
                );
                return self.abort(work.done, JobState::Failed, error);
            }
            let hours = work.pending.len();
            tracing::warn!(job = self.job.id, "the files of {hours} hours are gone or vacuumed; preparing them again");
        }
    }

    /// The job ends only after this, so a coordinator that is restarted meanwhile goes on with the index.
    async fn update_index(&self) -> Result<(), String> {
        let hooks = self.shared.settings.hooks.as_ref().ok_or("this ghlake was built without SQL")?;
        let range = self.job.range().map_err(|error| error.to_string())?;
        let stop = Arc::new(Notify::new());
        if let Some(job) = self.shared.state().jobs.get_mut(&self.job.id) {
            job.phase = Phase::Indexing(stop.clone());
        }
        let progress = Progress { indexing: true, ..self.job.progress.unwrap_or_default() };
        self.shared.publish(&Job {
            state: JobState::Running.into(),
            progress: Some(progress),
            ended_at: 0,
            ..self.job.clone()
        });
        tokio::select! {
            result = (hooks.index)(range) => result,
            () = stop.notified() => Err("indexing was cancelled".into()),
        }
    }

    fn abort(&mut self, results: Vec<HourResult>, state: JobState, error: String) {
        finalize::abort(&mut self.job, results, state, error);
    }

    /// The job may have been committed before the restart, so a lake that does not answer is no reason to fail it.
    async fn plan_from_journal(&mut self) -> Result<Work, Error> {
        let Shared { lake, settings, .. } = self.shared;
        loop {
            match plan::resume(lake, &settings.source, settings.converter, &mut self.job).await {
                Err(Error::Lake(error @ ghlake_delta::Error::Io { .. })) => {
                    tracing::warn!(job = self.job.id, "{error}; trying again");
                    tokio::time::sleep(LAKE_RETRY_DELAY).await;
                }
                planned => return planned,
            }
        }
    }

    /// Has the workers do `work`. When it returns, their results are in the journal.
    async fn schedule(&mut self, work: Work) -> (EndReason, Vec<HourResult>) {
        let (sender, mut receiver) = oneshot::channel();
        {
            let mut state = self.shared.state();
            match state.jobs.get_mut(&self.job.id).map(|job| &mut job.phase) {
                None | Some(Phase::Stopping) => return (EndReason::Cancelled, work.done),
                Some(phase) => *phase = Phase::Scheduled(sender),
            }
            let template = plan::shard_template(&self.shared.lake, &self.shared.settings.source, &self.job);
            state.handle(Event::Start { template: template.into(), work });
        }
        let mut publish_ticks = ticks_every(PUBLISH_INTERVAL);
        let mut journal_ticks = ticks_every(JOURNAL_INTERVAL);
        let end = loop {
            tokio::select! {
                end = &mut receiver => break end,
                _ = journal_ticks.tick() => self.record_results().await,
                _ = publish_ticks.tick() => {
                    let progress = self.shared.state().scheduler.progress(&self.job.id);
                    if let Some(progress) = progress {
                        self.publish(progress);
                    }
                }
            }
        };
        let Ok(ScheduleEnd { reason, results, progress }) = end else { return (EndReason::Cancelled, Vec::new()) };
        self.publish(Progress { committing: reason == EndReason::Complete, ..progress });
        self.record_results().await;
        (reason, results)
    }

    fn publish(&mut self, progress: Progress) {
        self.job.progress = Some(progress);
        self.shared.publish(&self.job);
    }

    async fn record_results(&self) {
        let id = &self.job.id;
        let results = self.shared.state().jobs.get_mut(id).map(|job| std::mem::take(&mut job.unrecorded_results));
        let Some(results) = results.filter(|results| !results.is_empty()) else { return };
        for result in &results {
            match result.outcome() {
                Outcome::Failed => tracing::warn!(job = id, shard = result.hour, "the hour failed: {}", result.error),
                outcome => tracing::debug!(job = id, shard = result.hour, "{}", outcome.as_str_name()),
            }
        }
        if let Err(error) = journal::record_results(&self.shared.lake, id, &results).await {
            tracing::warn!(job = id, "{error}; after a restart these hours would be scheduled again");
        }
        crash_point("after-journal");
    }
}

/// A timer whose first tick comes after one period, and which does not catch up on ticks that it has missed.
fn ticks_every(period: Duration) -> Interval {
    let mut ticks = tokio::time::interval_at(Instant::now() + period, period);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    ticks
}
