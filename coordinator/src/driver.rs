//! The life of one job in a coordinator: schedule, journal, settle, and again if files went stale.

use std::sync::Arc;
use std::time::Duration;

use ghlake_proto::v1::{HourResult, Job, JobState, Outcome, Progress};
use ghlake_table::{crash_point, journal};
use tokio::sync::oneshot;
use tokio::time::{Instant, MissedTickBehavior};

use crate::coordinator::{Coordinator, Phase};
use crate::plan::{self, Work};
use crate::scheduler::{Ending, Event};
use crate::settle::{self, Settled};

/// How often watchers hear of a job.
const PUBLISH: Duration = Duration::from_millis(200);
/// How often accepted results go to the journal. Those that a crash loses are found in the lake again.
const RECORD: Duration = Duration::from_secs(1);
/// How often a job's files may turn out to be gone before it fails.
const MAX_ROUNDS: u32 = 4;
/// How long a coordinator waits before it looks again at a lake that did not answer.
const LAKE_PAUSE: Duration = Duration::from_secs(5);

/// `work` is `None` for a job that is resumed from the journal.
pub(crate) async fn drive(coordinator: Arc<Coordinator>, job: Job, work: Option<Work>) {
    let mut driver = Driver { coordinator: &coordinator, job };
    driver.run(work).await;
    // Nobody else will settle it, and it is running for as long as its fate is open.
    while driver.job.state() == JobState::Unknown && !coordinator.settings.name.is_empty() {
        tracing::warn!(job = driver.job.id, "{}", driver.job.error);
        tokio::time::sleep(LAKE_PAUSE).await;
        driver.job = Job { state: JobState::Running.into(), error: String::new(), ended_at: 0, ..driver.job };
        driver.run(None).await;
    }
    crash_point("before-end");
    coordinator.finish(driver.job).await;
}

struct Driver<'a> {
    coordinator: &'a Coordinator,
    job: Job,
}

impl Driver<'_> {
    async fn run(&mut self, work: Option<Work>) {
        crash_point("after-submit");
        let mut work = match work {
            Some(work) => work,
            None => match self.resume().await {
                Ok(work) => work,
                Err(error) => return settle::abandon(&mut self.job, Vec::new(), JobState::Failed, error.to_string()),
            },
        };
        for round in 1.. {
            let (state, error, results) = match self.schedule(work).await {
                (Ending::Cancelled, results) => (JobState::Cancelled, String::new(), results),
                (Ending::Blocked(cause), results) => (JobState::Failed, cause, results),
                (Ending::Ready, results) => {
                    match settle::settle(&self.coordinator.lake, &mut self.job, results).await {
                        Settled::Ended => return,
                        Settled::Again(again) if round < MAX_ROUNDS => {
                            let hours = again.todo.len();
                            tracing::warn!(
                                job = self.job.id,
                                "the files of {hours} hours are gone or vacuumed; preparing them again"
                            );
                            work = again;
                            continue;
                        }
                        Settled::Again(again) => {
                            let error = format!(
                                "the file of {} was prepared {MAX_ROUNDS} times, and was never there at the commit; \
                             does a worker see a different disk, or does something delete files in the lake?",
                                again.todo[0].hour
                            );
                            (JobState::Failed, error, again.done)
                        }
                    }
                }
            };
            return settle::abandon(&mut self.job, results, state, error);
        }
    }

    /// The job may have landed, so a lake that does not answer is no reason to call it failed.
    async fn resume(&mut self) -> Result<Work, crate::Error> {
        let Coordinator { lake, settings, .. } = self.coordinator;
        loop {
            match plan::resume(lake, &settings.source, settings.converter, &mut self.job).await {
                Err(crate::Error::Lake(error @ ghlake_table::Error::Io { .. })) => {
                    tracing::warn!(job = self.job.id, "{error}; trying again");
                    tokio::time::sleep(LAKE_PAUSE).await;
                }
                planned => return planned,
            }
        }
    }

    /// Has the workers do `work`. The results are in the journal afterwards.
    async fn schedule(&mut self, work: Work) -> (Ending, Vec<HourResult>) {
        let (ending, mut ended) = oneshot::channel();
        {
            let coordinator = self.coordinator;
            let mut state = coordinator.state();
            match state.jobs.get_mut(&self.job.id).map(|live| &mut live.phase) {
                None | Some(Phase::Stopping) => return (Ending::Cancelled, work.done),
                Some(phase) => *phase = Phase::Scheduled(ending),
            }
            let template = plan::template(&coordinator.lake, &coordinator.settings.source, &self.job);
            coordinator.handle(&mut state, Event::Start { template, work });
        }
        let [mut publish, mut record] = [PUBLISH, RECORD].map(|period| {
            let mut ticks = tokio::time::interval_at(Instant::now() + period, period);
            ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
            ticks
        });
        let (ending, results, progress) = loop {
            tokio::select! {
                ended = &mut ended => break ended.unwrap_or((Ending::Cancelled, Vec::new(), Progress::default())),
                _ = record.tick() => self.record().await,
                _ = publish.tick() => {
                    let progress = self.coordinator.state().scheduler.progress(&self.job.id);
                    progress.into_iter().for_each(|progress| self.publish(progress));
                }
            }
        };
        self.publish(Progress { committing: ending == Ending::Ready, ..progress });
        self.record().await;
        (ending, results)
    }

    fn publish(&mut self, progress: Progress) {
        self.job.progress = Some(progress);
        self.coordinator.publish(&self.job);
    }

    async fn record(&self) {
        let id = &self.job.id;
        let results = self.coordinator.state().jobs.get_mut(id).map(|live| std::mem::take(&mut live.unrecorded));
        let Some(results) = results.filter(|results| !results.is_empty()) else { return };
        for result in &results {
            match result.outcome() {
                Outcome::Failed => tracing::warn!(job = id, shard = result.hour, "the hour failed: {}", result.error),
                outcome => tracing::debug!(job = id, shard = result.hour, "{}", outcome.as_str_name()),
            }
        }
        if let Err(error) = journal::record(&self.coordinator.lake, id, &results).await {
            tracing::warn!(job = id, "{error}; after a restart these hours would be looked at again");
        }
        crash_point("after-journal");
    }
}
