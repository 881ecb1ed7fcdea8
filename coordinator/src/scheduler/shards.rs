//! The shards of one job, as the scheduler keeps them.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ghlake_proto::v1::{HourResult, HourSpec, Outcome, Progress, ShardSpec};

use super::messages::{Action, EndReason, LeaseId, WorkerId};
use crate::plan::Work;

/// A shard that has lost this many workers is a *suspect*: it may be what makes them crash. No worker gets two
/// suspects at once, so that a harmless shard does not fail just because it kept sharing a worker with a harmful one.
const LOST_WORKERS_TO_SUSPECT: usize = 2;
/// A shard that has lost this many workers fails.
const LOST_WORKERS_TO_FAIL: usize = 5;

/// A shard is first queued, then leased, and then done. If its last lease ends without a result, it is queued again.
#[derive(Default)]
struct Shard {
    hours: Vec<HourSpec>,
    leases: Vec<LeaseId>,
    /// What happened to each worker that was lost while it had the shard.
    lost_workers: Vec<String>,
    done: bool,
}

/// Keeps a job from a worker that has reported that it cannot work on it.
struct WorkerBlock {
    shard: usize,
    cause: String,
    until: Duration,
}

pub(super) struct JobShards {
    template: ShardSpec,
    shards: Vec<Shard>,
    queue: BTreeSet<usize>,
    running: usize,
    results: Vec<HourResult>,
    blocks: BTreeMap<WorkerId, WorkerBlock>,
    /// How many shards workers have converted, as opposed to reused or found missing.
    converted_shards: u32,
    /// How long those shards took in all.
    conversion_time: Duration,
    /// Counts only the hours that have a result.
    pub progress: Progress,
}

impl JobShards {
    pub fn new(template: ShardSpec, work: Work) -> JobShards {
        let shards = work.pending.chunks(template.options.unwrap_or_default().hours_a_shard());
        let shards: Vec<Shard> = shards.map(|hours| Shard { hours: hours.to_vec(), ..Default::default() }).collect();
        let mut job = JobShards {
            template,
            queue: (0..shards.len()).collect(),
            shards,
            running: 0,
            results: Vec::new(),
            blocks: BTreeMap::new(),
            converted_shards: 0,
            conversion_time: Duration::ZERO,
            progress: Progress { hours: (work.pending.len() + work.done.len()) as u64, ..Default::default() },
        };
        job.add_results(work.done);
        job
    }

    pub fn spec(&self, shard: usize) -> ShardSpec {
        ShardSpec { hours: self.shards[shard].hours.clone(), ..self.template.clone() }
    }

    pub fn warning(&self, shard: usize, message: String) -> Action {
        Action::Warn { job: self.template.job.clone(), shard: self.shards[shard].hours[0].hour.clone(), message }
    }

    pub fn queued(&self) -> usize {
        self.queue.len()
    }

    pub fn running(&self) -> usize {
        self.running
    }

    pub fn is_suspect(&self, shard: usize) -> bool {
        self.shards[shard].lost_workers.len() >= LOST_WORKERS_TO_SUSPECT
    }

    pub fn next_shard(&self, allow_suspect: bool) -> Option<usize> {
        self.queue.iter().copied().find(|shard| allow_suspect || !self.is_suspect(*shard))
    }

    pub fn lease(&mut self, shard: usize, lease: LeaseId) {
        self.queue.remove(&shard);
        self.shards[shard].leases.push(lease);
        self.running += 1;
    }

    pub fn release(&mut self, index: usize, lease: LeaseId) {
        let shard = &mut self.shards[index];
        shard.leases.retain(|held| *held != lease);
        self.running -= 1;
        if shard.leases.is_empty() && !shard.done {
            self.queue.insert(index);
        }
    }

    /// Accepts the results of a shard, and returns the other leases on it, which are no longer needed.
    pub fn accept(&mut self, shard: usize, results: Vec<HourResult>, took: Option<Duration>) -> Vec<LeaseId> {
        if let Some(took) = took.filter(|_| results.iter().any(|result| result.counts.is_some() && !result.reused)) {
            self.converted_shards += 1;
            self.conversion_time += took;
        }
        self.queue.remove(&shard);
        self.shards[shard].done = true;
        self.add_results(results);
        self.shards[shard].leases.clone()
    }

    /// Records that the shard's worker was lost. If that has happened too often, it fails the shard and returns its results.
    pub fn record_lost_worker(&mut self, index: usize, cause: String) -> Option<Vec<HourResult>> {
        let shard = &mut self.shards[index];
        shard.lost_workers.push(cause);
        if shard.lost_workers.len() < LOST_WORKERS_TO_FAIL || !shard.leases.is_empty() {
            return None;
        }
        let error = format!("the shard lost {} workers: {}", shard.lost_workers.len(), shard.lost_workers.join("; "));
        let results = self.failed_results(index, &error);
        self.accept(index, results.clone(), None);
        Some(results)
    }

    /// Keeps the job from `worker` until the given time. Returns false if the worker was blocked already.
    pub fn block(&mut self, worker: WorkerId, shard: usize, cause: String, until: Duration) -> bool {
        self.blocks.insert(worker, WorkerBlock { shard, cause, until }).is_none()
    }

    pub fn expire_blocks(&mut self, now: Duration) {
        self.blocks.retain(|_, block| block.until > now);
    }

    pub fn is_blocked(&self, worker: WorkerId) -> bool {
        self.blocks.contains_key(&worker)
    }

    /// Whether a shard whose only lease is `age` old should get a second one.
    pub fn is_straggler(&self, shard: usize, age: Duration, min_age: Duration) -> bool {
        let mean = self.conversion_time.checked_div(self.converted_shards).unwrap_or(min_age);
        self.queue.is_empty()
            && self.shards[shard].leases.len() == 1
            && !self.is_suspect(shard)
            && age >= min_age.max(2 * mean)
    }

    /// Why the job is over, if it is. A job waits while there are no workers, but ends if all `workers` are blocked on it.
    pub fn end_reason(&self, workers: impl Iterator<Item = WorkerId>) -> Option<EndReason> {
        if self.progress.hours_done == self.progress.hours {
            return Some(EndReason::Complete);
        }
        let blocks: Vec<&WorkerBlock> = workers.map(|worker| self.blocks.get(&worker)).collect::<Option<_>>()?;
        blocks.first().map(|block| EndReason::Blocked(block.cause.clone()))
    }

    pub fn into_results(mut self, reason: &EndReason) -> Vec<HourResult> {
        if let EndReason::Blocked(_) = reason {
            let blocks = self.blocks.values().filter(|block| !self.shards[block.shard].done);
            let failed: Vec<_> = blocks.flat_map(|block| self.failed_results(block.shard, &block.cause)).collect();
            self.results.extend(failed);
        }
        self.results
    }

    fn failed_results(&self, shard: usize, error: &str) -> Vec<HourResult> {
        let failed = |spec: &HourSpec| HourResult {
            hour: spec.hour.clone(),
            outcome: Outcome::Failed.into(),
            error: error.into(),
            ..Default::default()
        };
        self.shards[shard].hours.iter().map(failed).collect()
    }

    fn add_results(&mut self, results: Vec<HourResult>) {
        let progress = &mut self.progress;
        for result in &results {
            progress.hours_done += 1;
            progress.hours_reused += u64::from(result.reused);
            if !result.reused {
                progress.bytes = progress.bytes.saturating_add(result.origin.as_ref().map_or(0, |origin| origin.bytes));
                progress.records = progress.records.saturating_add(result.counts.map_or(0, |counts| counts.records));
            }
        }
        self.results.extend(results);
    }
}
