//! Who runs which shard, as a pure state machine: `(state, event, now) → actions`. It does no I/O and
//! reads no clock.
//!
//! A lease is one worker's try at one shard. It ends with the worker's result, when another try wins,
//! or when the worker leaves or falls silent. A result under a lease that has ended is ignored, so a
//! shard has exactly one accepted result.

mod job;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ghlake_proto::v1::{HourResult, LeaseProgress, Outcome, Progress, ShardResult, ShardSpec};
use ghlake_table::results::check_shard;

use self::job::JobState;
use crate::plan::Work;

pub type WorkerId = u64;
pub type LeaseId = u64;

/// A worker that was blocked on a job gets another shard of it after this time.
const BLOCK: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug)]
pub struct Config {
    /// A worker that is silent for this long loses its shards.
    pub lease: Duration,
    /// A job's last shards get a second try after this time, or after twice the job's mean if that is longer.
    pub straggler: Duration,
}

#[derive(Clone, Debug)]
pub enum Event {
    Start { template: ShardSpec, work: Work },
    Cancel { job: String },
    Joined { worker: WorkerId, name: String, slots: usize },
    Heartbeat { worker: WorkerId, leases: Vec<LeaseProgress> },
    Done { worker: WorkerId, lease: LeaseId, result: ShardResult },
    Draining { worker: WorkerId },
    Left { worker: WorkerId },
    Tick,
}

#[derive(Debug, PartialEq)]
pub enum Action {
    Assign {
        worker: WorkerId,
        lease: LeaseId,
        spec: ShardSpec,
    },
    Revoke {
        worker: WorkerId,
        lease: LeaseId,
    },
    /// Close the stream of a worker that has been silent.
    Dismiss {
        worker: WorkerId,
    },
    /// For the operator's eyes.
    Warn {
        job: String,
        shard: String,
        message: String,
    },
    /// Add these to the journal.
    Accept {
        job: String,
        results: Vec<HourResult>,
    },
    /// The scheduler has forgotten the job.
    End {
        job: String,
        ending: Ending,
        results: Vec<HourResult>,
        progress: Progress,
    },
}

#[derive(Clone, Debug, PartialEq)]
pub enum Ending {
    /// Every hour has a result.
    Ready,
    Cancelled,
    /// No worker can work on it, for this cause.
    Blocked(String),
}

struct Worker {
    name: String,
    slots: usize,
    draining: bool,
    heard: Duration,
    leases: BTreeSet<LeaseId>,
}

struct Lease {
    worker: WorkerId,
    job: String,
    shard: usize,
    since: Duration,
    progress: LeaseProgress,
}

pub struct Scheduler {
    config: Config,
    /// By id, which is by age.
    jobs: BTreeMap<String, JobState>,
    workers: BTreeMap<WorkerId, Worker>,
    /// The workers that take another shard, so that a dispatch need not look at the busy ones.
    with_room: BTreeSet<WorkerId>,
    leases: BTreeMap<LeaseId, Lease>,
    next_lease: LeaseId,
    now: Duration,
    actions: Vec<Action>,
}

impl Scheduler {
    pub fn new(config: Config) -> Scheduler {
        Scheduler {
            config,
            jobs: BTreeMap::new(),
            workers: BTreeMap::new(),
            with_room: BTreeSet::new(),
            leases: BTreeMap::new(),
            next_lease: 1,
            now: Duration::ZERO,
            actions: Vec::new(),
        }
    }

    pub fn handle(&mut self, event: Event, now: Duration) -> Vec<Action> {
        self.now = now;
        match event {
            Event::Start { template, work } => {
                drop(self.jobs.insert(template.job.clone(), JobState::new(template, work)))
            }
            Event::Cancel { job } => self.end(&job, Ending::Cancelled),
            Event::Joined { worker, name, slots } => {
                let joined = Worker { name, slots, draining: false, heard: now, leases: BTreeSet::new() };
                self.workers.entry(worker).or_insert(joined);
                self.note_room(worker);
            }
            Event::Heartbeat { worker, leases } => self.heard(worker, leases),
            Event::Done { worker, lease, result } => {
                self.heard(worker, Vec::new());
                self.done(worker, lease, result);
            }
            Event::Draining { worker } => {
                self.workers.entry(worker).and_modify(|worker| worker.draining = true);
                self.note_room(worker);
            }
            Event::Left { worker } => self.remove_worker(worker, "went away"),
            Event::Tick => self.tick(),
        }
        self.end_what_is_over();
        self.dispatch();
        std::mem::take(&mut self.actions)
    }

    pub fn progress(&self, job: &str) -> Option<Progress> {
        let mut progress = self.jobs.get(job)?.progress;
        for lease in self.leases.values().filter(|lease| lease.job == job) {
            progress.bytes = progress.bytes.saturating_add(lease.progress.bytes);
            progress.records = progress.records.saturating_add(lease.progress.records);
        }
        Some(Progress { workers: Some(self.workers.len() as u32), ..progress })
    }

    /// Each worker's name, shards and slots.
    pub fn workers(&self) -> impl Iterator<Item = (&str, usize, usize)> {
        self.workers.values().map(|worker| (worker.name.as_str(), worker.leases.len(), worker.slots))
    }

    /// Shards that wait for a worker.
    pub fn queued(&self) -> usize {
        self.jobs.values().map(JobState::queued).sum()
    }

    fn heard(&mut self, id: WorkerId, reports: Vec<LeaseProgress>) {
        self.workers.entry(id).and_modify(|worker| worker.heard = self.now);
        for report in reports {
            if let Some(lease) = self.leases.get_mut(&report.lease).filter(|lease| lease.worker == id) {
                lease.progress = report;
            }
        }
    }

    fn done(&mut self, worker: WorkerId, id: LeaseId, result: ShardResult) {
        if self.leases.get(&id).is_none_or(|lease| lease.worker != worker) {
            return;
        }
        let Some(lease) = self.release(id) else { return };
        let Some(job) = self.jobs.get_mut(&lease.job) else { return };
        let blocked =
            result.hours.iter().find(|hour| hour.outcome() == Outcome::Blocked).map(|hour| hour.error.clone());
        let refused =
            check_shard(&job.spec(lease.shard), &result).err().map(|why| format!("a worker was refused: {why}"));
        if let Some(cause) = refused.or(blocked) {
            if job.block(worker, lease.shard, cause.clone(), self.now + BLOCK) && self.workers.len() > 1 {
                let name = self.workers.get(&worker).map_or("", |worker| &worker.name);
                self.actions.push(job.warning(lease.shard, format!("worker {name} cannot work on the job: {cause}")));
            }
            return;
        }
        let rivals = job.accept(lease.shard, result.hours.clone(), Some(self.now.saturating_sub(lease.since)));
        self.actions.push(Action::Accept { job: lease.job, results: result.hours });
        rivals.into_iter().for_each(|rival| self.revoke(rival));
    }

    fn remove_worker(&mut self, id: WorkerId, what: &str) {
        let Some(worker) = self.workers.remove(&id) else { return };
        self.with_room.remove(&id);
        for lease in worker.leases {
            let Some(lease) = self.release(lease) else { continue };
            let Some(job) = self.jobs.get_mut(&lease.job).filter(|_| !worker.draining) else { continue };
            let cause = format!("worker {} {what}", worker.name);
            self.actions.push(job.warning(lease.shard, format!("{cause} while it had the shard")));
            if let Some(results) = job.lose(lease.shard, cause) {
                self.actions.push(Action::Accept { job: lease.job, results });
            }
        }
    }

    fn tick(&mut self) {
        let silent = self.workers.iter().filter(|(_, it)| self.now.saturating_sub(it.heard) >= self.config.lease);
        for worker in silent.map(|(id, _)| *id).collect::<Vec<_>>() {
            self.actions.push(Action::Dismiss { worker });
            self.remove_worker(worker, &format!("was silent for {:?}", self.config.lease));
        }
        self.jobs.values_mut().for_each(|job| job.unblock(self.now));

        for id in self.leases.keys().copied().collect::<Vec<_>>() {
            let lease = &self.leases[&id];
            let Some(job) = self.jobs.get(&lease.job) else { continue };
            if !job.straggles(lease.shard, self.now.saturating_sub(lease.since), self.config.straggler) {
                continue;
            }
            let others = self.with_room.iter().filter(|it| **it != lease.worker && !job.is_blocked(**it));
            if let Some(&worker) = others.min_by_key(|it| self.workers[it].leases.len()) {
                self.actions.push(job.warning(lease.shard, "the shard is slow, and gets a second attempt".into()));
                self.assign(worker, lease.job.clone(), lease.shard);
            }
        }
    }

    fn end_what_is_over(&mut self) {
        let working = || self.workers.iter().filter(|(_, worker)| !worker.draining).map(|(id, _)| *id);
        let over = self.jobs.iter().filter_map(|(id, job)| Some((id.clone(), job.ending(working())?)));
        for (job, ending) in over.collect::<Vec<_>>() {
            self.end(&job, ending);
        }
    }

    fn end(&mut self, id: &str, ending: Ending) {
        let Some(job) = self.jobs.remove(id) else { return };
        let leases = self.leases.iter().filter(|(_, lease)| lease.job == id).map(|(id, _)| *id);
        leases.collect::<Vec<_>>().into_iter().for_each(|lease| self.revoke(lease));
        let progress = Progress { workers: Some(self.workers.len() as u32), ..job.progress };
        self.actions.push(Action::End { job: id.into(), results: job.into_results(&ending), ending, progress });
    }

    /// One shard to each worker in turn, so that a few shards spread over all of them.
    fn dispatch(&mut self) {
        let mut takers: Vec<WorkerId> = Vec::new();
        if self.queued() > 0 {
            takers.extend(&self.with_room);
            takers.sort_by_key(|id| self.workers[id].leases.len());
        }
        while !takers.is_empty() {
            takers.retain(|&worker| {
                let Some((job, shard)) = self.next_for(worker) else { return false };
                self.assign(worker, job, shard);
                self.with_room.contains(&worker)
            });
        }
    }

    /// The oldest shard of the job that has the fewest running.
    fn next_for(&self, worker: WorkerId) -> Option<(String, usize)> {
        let mut held = self.workers.get(&worker)?.leases.iter().map(|lease| &self.leases[lease]);
        let has_suspect = held.any(|lease| self.jobs.get(&lease.job).is_some_and(|job| job.is_suspect(lease.shard)));
        let open = self.jobs.iter().filter(|(_, job)| !job.is_blocked(worker));
        let offers = open.filter_map(|(id, job)| Some((job.running(), id, job.next_shard(!has_suspect)?)));
        offers.min().map(|(_, id, shard)| (id.clone(), shard))
    }

    fn assign(&mut self, worker: WorkerId, job: String, shard: usize) {
        let Some(state) = self.jobs.get_mut(&job) else { return };
        let lease = self.next_lease;
        self.next_lease += 1;
        state.lease(shard, lease);
        self.actions.push(Action::Assign { worker, lease, spec: state.spec(shard) });
        self.leases.insert(lease, Lease { worker, job, shard, since: self.now, progress: LeaseProgress::default() });
        self.workers.entry(worker).and_modify(|worker| _ = worker.leases.insert(lease));
        self.note_room(worker);
    }

    fn revoke(&mut self, id: LeaseId) {
        if let Some(lease) = self.release(id) {
            self.actions.push(Action::Revoke { worker: lease.worker, lease: id });
        }
    }

    /// Ends a lease. Its shard waits for a worker again, unless it has a result or another lease.
    fn release(&mut self, id: LeaseId) -> Option<Lease> {
        let lease = self.leases.remove(&id)?;
        self.workers.entry(lease.worker).and_modify(|worker| _ = worker.leases.remove(&id));
        self.note_room(lease.worker);
        if let Some(job) = self.jobs.get_mut(&lease.job) {
            job.release(lease.shard, id);
        }
        Some(lease)
    }

    fn note_room(&mut self, id: WorkerId) {
        if self.workers.get(&id).is_some_and(|worker| !worker.draining && worker.leases.len() < worker.slots) {
            self.with_room.insert(id);
        } else {
            self.with_room.remove(&id);
        }
    }
}

#[cfg(test)]
mod tests;
