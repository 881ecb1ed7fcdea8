//! The state that a coordinator's tasks share: the scheduler, the unfinished jobs and the connected workers.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use ghlake_delta::Lake;
use ghlake_proto::v1::coordinator_message::Kind as Order;
use ghlake_proto::v1::{Assign, CoordinatorMessage, HourResult, Job, Progress, Revoke};
use tokio::sync::{Notify, mpsc, oneshot, watch};

use crate::finalize;
use crate::metrics::Totals;
use crate::scheduler::{Action, EndReason, Event, Scheduler, WorkerId};
use crate::settings::CoordinatorSettings;

/// What every task of a coordinator holds.
pub(crate) struct Shared {
    pub lake: Lake,
    pub lake_id: String,
    pub settings: CoordinatorSettings,
    /// Never locked across an await.
    state: Mutex<State>,
}

pub(crate) struct State {
    pub scheduler: Scheduler,
    pub jobs: HashMap<String, ActiveJob>,
    /// The channel to each connected worker. Removing one closes that worker's stream.
    pub workers: HashMap<WorkerId, mpsc::UnboundedSender<CoordinatorMessage>>,
    pub last_worker_id: WorkerId,
    pub totals: Totals,
    /// The scheduler's clock counts from here.
    started: Instant,
}

/// A job that has not ended.
pub(crate) struct ActiveJob {
    /// What its watchers see.
    pub status: watch::Sender<Job>,
    pub phase: Phase,
    /// Results that the scheduler has accepted, and that are not in the journal yet.
    pub unrecorded_results: Vec<HourResult>,
}

pub(crate) enum Phase {
    /// Submitted, and not yet in the scheduler. The job's driver moves it on, or a cancel makes it `Stopping`.
    Starting,
    /// In the scheduler, which ends this phase and sends the results to the job's driver.
    Scheduled(oneshot::Sender<ScheduleEnd>),
    /// The job may be committed at any moment, so it cannot be cancelled. A resumed job stays here until it is known
    /// that it was not committed before the restart.
    Committing,
    /// The job is committed, and its hours are being indexed. Notifying it stops that.
    Indexing(Arc<Notify>),
    /// The job will end without a commit.
    Stopping,
    /// A follow job is in this phase all its life. Notifying it stops it.
    Following(Arc<Notify>),
}

/// What the scheduler hands back when it is done with a job.
pub(crate) struct ScheduleEnd {
    pub reason: EndReason,
    pub results: Vec<HourResult>,
    pub progress: Progress,
}

impl Shared {
    pub fn new(lake: Lake, lake_id: String, settings: CoordinatorSettings) -> Shared {
        let state = State {
            scheduler: Scheduler::new(settings.scheduling),
            jobs: HashMap::new(),
            workers: HashMap::new(),
            last_worker_id: 0,
            totals: Totals::default(),
            started: Instant::now(),
        };
        Shared { lake, lake_id, settings, state: state.into() }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn add_job(&self, job: &Job, phase: Phase) {
        let active = ActiveJob { status: watch::Sender::new(job.clone()), phase, unrecorded_results: Vec::new() };
        self.state().jobs.insert(job.id.clone(), active);
    }

    /// Sends the job's current state to its watchers, if it has changed.
    pub fn publish(&self, job: &Job) {
        if let Some(active) = self.state().jobs.get(&job.id) {
            active.status.send_if_modified(|status| std::mem::replace(status, job.clone()) != *job);
        }
    }

    /// Writes the job's end to the journal, and only then tells its watchers.
    pub async fn finish_job(&self, job: Job) {
        finalize::record_end(&self.lake, &job).await;
        let is_empty_round = !job.parent.is_empty() && job.loaded.is_empty() && job.failed.is_empty();
        let state_name = job.state().name();
        if !is_empty_round && !self.settings.is_embedded() {
            tracing::info!(job = job.id, version = job.version, "the job has ended as {state_name} {}", job.error);
        }
        let mut state = self.state();
        if !is_empty_round {
            *state.totals.jobs_ended.entry(state_name).or_default() += 1;
        }
        // A follow job's counts are the sum of its rounds, which have been counted already.
        if job.follow.is_none() {
            state.totals.committed += job.counts.unwrap_or_default();
        }
        if let Some(active) = state.jobs.remove(&job.id) {
            active.status.send_replace(job);
        }
    }
}

impl State {
    /// Gives the scheduler an event, and carries out the actions that it returns.
    pub fn handle(&mut self, event: Event) {
        for action in self.scheduler.handle(event, self.started.elapsed()) {
            match action {
                Action::Assign { worker, lease, spec } => {
                    self.send(worker, Order::Assign(Assign { lease, spec: Some(spec) }))
                }
                Action::Revoke { worker, lease } => self.send(worker, Order::Revoke(Revoke { lease })),
                Action::Dismiss { worker } => {
                    self.workers.remove(&worker);
                    self.totals.workers_dismissed += 1;
                }
                Action::Warn { job, shard, message } => tracing::warn!(job, shard, "{message}"),
                Action::Accept { job, results } => {
                    self.totals.hours_done += results.len() as u64;
                    if let Some(active) = self.jobs.get_mut(&job) {
                        active.unrecorded_results.extend(results);
                    }
                }
                Action::End { job, reason, results, progress } => {
                    let Some(active) = self.jobs.get_mut(&job) else { continue };
                    let next_phase = if reason == EndReason::Complete { Phase::Committing } else { Phase::Stopping };
                    if let Phase::Scheduled(driver) = std::mem::replace(&mut active.phase, next_phase) {
                        let _ = driver.send(ScheduleEnd { reason, results, progress });
                    }
                }
            }
        }
    }

    fn send(&self, worker: WorkerId, order: Order) {
        // If the worker's stream has closed, its connection task is about to report that it has left.
        if let Some(channel) = self.workers.get(&worker) {
            let _ = channel.send(CoordinatorMessage { kind: Some(order) });
        }
    }
}
