//! Decides which worker runs which shard. It is a pure state machine, `(state, event, now) → actions`, that does no I/O
//! and reads no clock.
//!
//! A *lease* is one worker's attempt at one shard. It ends when the worker sends a result, when another attempt
//! finishes first, or when the worker leaves or stops sending heartbeats. A result under a lease that has ended is
//! ignored, so each shard has exactly one accepted result.

mod messages;
mod shards;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ghlake_events::results::check_shard;
use ghlake_proto::v1::{LeaseProgress, Outcome, Progress, ShardResult};

pub use self::messages::{Action, EndReason, Event, LeaseId, WorkerId, WorkerLoad};
use self::shards::JobShards;

/// A worker that could not work on a job is offered another shard of it after this time.
const BLOCK_DURATION: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug)]
pub struct SchedulerConfig {
    /// A worker that sends nothing for this long loses its shards.
    pub lease: Duration,
    /// A job's last shards get a second attempt after this time, or after twice the job's mean time for a shard if that
    /// is longer.
    pub straggler: Duration,
}

struct Worker {
    name: String,
    slots: usize,
    draining: bool,
    last_heard: Duration,
    leases: BTreeSet<LeaseId>,
}

struct Lease {
    worker: WorkerId,
    job: String,
    shard: usize,
    started: Duration,
    progress: LeaseProgress,
}

pub struct Scheduler {
    config: SchedulerConfig,
    /// Job ids sort by the time of submission, so the oldest job comes first.
    jobs: BTreeMap<String, JobShards>,
    workers: BTreeMap<WorkerId, Worker>,
    /// The workers that can take another shard. Keeping this set spares a dispatch from looking at the busy ones.
    available_workers: BTreeSet<WorkerId>,
    leases: BTreeMap<LeaseId, Lease>,
    next_lease: LeaseId,
    now: Duration,
    actions: Vec<Action>,
}

impl Scheduler {
    pub fn new(config: SchedulerConfig) -> Scheduler {
        Scheduler {
            config,
            jobs: BTreeMap::new(),
            workers: BTreeMap::new(),
            available_workers: BTreeSet::new(),
            leases: BTreeMap::new(),
            next_lease: 1,
            now: Duration::ZERO,
            actions: Vec::new(),
        }
    }

    /// Applies `event`, which happened at the time `now`, and returns what the caller must do about it.
    pub fn handle(&mut self, event: Event, now: Duration) -> Vec<Action> {
        self.now = now;
        match event {
            Event::Start { template, work } => {
                self.jobs.insert(template.job.clone(), JobShards::new(*template, work));
            }
            Event::Cancel { job } => self.end(&job, EndReason::Cancelled),
            Event::Joined { worker, name, slots } => {
                let joined = Worker { name, slots, draining: false, last_heard: now, leases: BTreeSet::new() };
                self.workers.entry(worker).or_insert(joined);
                self.update_availability(worker);
            }
            Event::Heartbeat { worker, leases } => self.record_heartbeat(worker, leases),
            Event::Done { worker, lease, result } => {
                self.record_heartbeat(worker, Vec::new());
                self.receive_result(worker, lease, result);
            }
            Event::Draining { worker } => {
                self.workers.entry(worker).and_modify(|worker| worker.draining = true);
                self.update_availability(worker);
            }
            Event::Left { worker } => self.remove_worker(worker, "went away"),
            Event::Tick => {
                self.dismiss_silent_workers();
                self.jobs.values_mut().for_each(|job| job.expire_blocks(now));
                self.retry_stragglers();
            }
        }
        self.end_finished_jobs();
        self.dispatch();
        std::mem::take(&mut self.actions)
    }

    /// The progress of a job, including that of its running shards.
    pub fn progress(&self, job: &str) -> Option<Progress> {
        let mut progress = self.jobs.get(job)?.progress;
        for lease in self.leases.values().filter(|lease| lease.job == job) {
            progress.bytes = progress.bytes.saturating_add(lease.progress.bytes);
            progress.records = progress.records.saturating_add(lease.progress.records);
        }
        Some(Progress { workers: Some(self.workers.len() as u32), ..progress })
    }

    /// How busy each worker is.
    pub fn worker_loads(&self) -> Vec<WorkerLoad> {
        let load = |worker: &Worker| WorkerLoad {
            name: worker.name.clone(),
            shards: worker.leases.len(),
            slots: worker.slots,
        };
        self.workers.values().map(load).collect()
    }

    /// How many shards wait for a worker.
    pub fn queued_shards(&self) -> usize {
        self.jobs.values().map(JobShards::queued).sum()
    }

    fn record_heartbeat(&mut self, id: WorkerId, reports: Vec<LeaseProgress>) {
        if let Some(worker) = self.workers.get_mut(&id) {
            worker.last_heard = self.now;
        }
        for report in reports {
            if let Some(lease) = self.leases.get_mut(&report.lease).filter(|lease| lease.worker == id) {
                lease.progress = report;
            }
        }
    }

    fn receive_result(&mut self, worker: WorkerId, id: LeaseId, result: ShardResult) {
        if self.leases.get(&id).is_none_or(|lease| lease.worker != worker) {
            return;
        }
        let Some(lease) = self.release(id) else { return };
        let Some(job) = self.jobs.get_mut(&lease.job) else { return };
        let blocked =
            result.hours.iter().find(|hour| hour.outcome() == Outcome::Blocked).map(|hour| hour.error.clone());
        let refused =
            check_shard(&job.spec(lease.shard), &result).err().map(|reason| format!("a worker was refused: {reason}"));
        if let Some(cause) = refused.or(blocked) {
            if job.block(worker, lease.shard, cause.clone(), self.now + BLOCK_DURATION) && self.workers.len() > 1 {
                let name = self.workers.get(&worker).map_or("", |worker| &worker.name);
                self.actions.push(job.warning(lease.shard, format!("worker {name} cannot work on the job: {cause}")));
            }
            return;
        }
        let other_leases = job.accept(lease.shard, result.hours.clone(), Some(self.now.saturating_sub(lease.started)));
        self.actions.push(Action::Accept { job: lease.job, results: result.hours });
        for other_lease in other_leases {
            self.revoke(other_lease);
        }
    }

    fn remove_worker(&mut self, id: WorkerId, what_happened: &str) {
        let Some(worker) = self.workers.remove(&id) else { return };
        self.available_workers.remove(&id);
        for lease in worker.leases {
            let Some(lease) = self.release(lease) else { continue };
            let Some(job) = self.jobs.get_mut(&lease.job).filter(|_| !worker.draining) else { continue };
            let cause = format!("worker {} {what_happened}", worker.name);
            self.actions.push(job.warning(lease.shard, format!("{cause} while it had the shard")));
            if let Some(results) = job.record_lost_worker(lease.shard, cause) {
                self.actions.push(Action::Accept { job: lease.job, results });
            }
        }
    }

    fn dismiss_silent_workers(&mut self) {
        let is_silent = |worker: &Worker| self.now.saturating_sub(worker.last_heard) >= self.config.lease;
        let silent: Vec<WorkerId> =
            self.workers.iter().filter(|(_, worker)| is_silent(worker)).map(|(id, _)| *id).collect();
        for worker in silent {
            self.actions.push(Action::Dismiss { worker });
            self.remove_worker(worker, &format!("was silent for {:?}", self.config.lease));
        }
    }

    /// Gives each shard that is holding up its job a second attempt, on the least busy other worker.
    fn retry_stragglers(&mut self) {
        for id in self.leases.keys().copied().collect::<Vec<_>>() {
            let lease = &self.leases[&id];
            let Some(job) = self.jobs.get(&lease.job) else { continue };
            if !job.is_straggler(lease.shard, self.now.saturating_sub(lease.started), self.config.straggler) {
                continue;
            }
            let others =
                self.available_workers.iter().filter(|&&other| other != lease.worker && !job.is_blocked(other));
            if let Some(&worker) = others.min_by_key(|other| self.workers[other].leases.len()) {
                self.actions.push(job.warning(lease.shard, "the shard is slow, and gets a second attempt".into()));
                self.assign(worker, lease.job.clone(), lease.shard);
            }
        }
    }

    fn end_finished_jobs(&mut self) {
        let active_workers = || self.workers.iter().filter(|(_, worker)| !worker.draining).map(|(id, _)| *id);
        let finished = self.jobs.iter().filter_map(|(id, job)| Some((id.clone(), job.end_reason(active_workers())?)));
        for (job, reason) in finished.collect::<Vec<_>>() {
            self.end(&job, reason);
        }
    }

    fn end(&mut self, id: &str, reason: EndReason) {
        let Some(job) = self.jobs.remove(id) else { return };
        let leases = self.leases.iter().filter(|(_, lease)| lease.job == id).map(|(id, _)| *id);
        for lease in leases.collect::<Vec<_>>() {
            self.revoke(lease);
        }
        let progress = Progress { workers: Some(self.workers.len() as u32), ..job.progress };
        self.actions.push(Action::End { job: id.into(), results: job.into_results(&reason), reason, progress });
    }

    /// Gives one shard to each available worker in turn, so that even a few shards spread over all of them.
    fn dispatch(&mut self) {
        let mut candidates: Vec<WorkerId> = Vec::new();
        if self.queued_shards() > 0 {
            candidates.extend(&self.available_workers);
            candidates.sort_by_key(|id| self.workers[id].leases.len());
        }
        while !candidates.is_empty() {
            candidates.retain(|&worker| {
                let Some((job, shard)) = self.next_shard_for(worker) else { return false };
                self.assign(worker, job, shard);
                self.available_workers.contains(&worker)
            });
        }
    }

    /// Picks the oldest queued shard of the job that has the fewest shards running, so that jobs share workers evenly.
    fn next_shard_for(&self, worker: WorkerId) -> Option<(String, usize)> {
        let mut held = self.workers.get(&worker)?.leases.iter().map(|lease| &self.leases[lease]);
        let has_suspect = held.any(|lease| self.jobs.get(&lease.job).is_some_and(|job| job.is_suspect(lease.shard)));
        let unblocked = self.jobs.iter().filter(|(_, job)| !job.is_blocked(worker));
        let offers = unblocked.filter_map(|(id, job)| Some((job.running(), id, job.next_shard(!has_suspect)?)));
        offers.min().map(|(_, id, shard)| (id.clone(), shard))
    }

    fn assign(&mut self, worker: WorkerId, job: String, shard: usize) {
        let Some(shards) = self.jobs.get_mut(&job) else { return };
        let lease = self.next_lease;
        self.next_lease += 1;
        shards.lease(shard, lease);
        self.actions.push(Action::Assign { worker, lease, spec: shards.spec(shard) });
        self.leases.insert(lease, Lease { worker, job, shard, started: self.now, progress: LeaseProgress::default() });
        self.workers.entry(worker).and_modify(|worker| _ = worker.leases.insert(lease));
        self.update_availability(worker);
    }

    fn revoke(&mut self, id: LeaseId) {
        if let Some(lease) = self.release(id) {
            self.actions.push(Action::Revoke { worker: lease.worker, lease: id });
        }
    }

    /// Ends a lease. Its shard is queued again, unless it has a result or another lease.
    fn release(&mut self, id: LeaseId) -> Option<Lease> {
        let lease = self.leases.remove(&id)?;
        self.workers.entry(lease.worker).and_modify(|worker| _ = worker.leases.remove(&id));
        self.update_availability(lease.worker);
        if let Some(job) = self.jobs.get_mut(&lease.job) {
            job.release(lease.shard, id);
        }
        Some(lease)
    }

    fn update_availability(&mut self, id: WorkerId) {
        if self.workers.get(&id).is_some_and(|worker| !worker.draining && worker.leases.len() < worker.slots) {
            self.available_workers.insert(id);
        } else {
            self.available_workers.remove(&id);
        }
    }
}

#[cfg(test)]
mod tests;
