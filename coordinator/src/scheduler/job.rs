//! The shards of one job, as the scheduler keeps them.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ghlake_proto::v1::{HourResult, HourSpec, Outcome, Progress, ShardSpec};

use super::{Action, Ending, LeaseId, WorkerId};
use crate::plan::Work;

/// A shard that has lost this many workers may be what kills them. No worker gets two such shards at
/// once, so that the guilty one cannot take an innocent one all the way down with it.
const SUSPECT_LOSSES: usize = 2;
/// A shard that has lost this many workers fails.
const MAX_LOSSES: usize = 5;

/// Queued (no lease, in the queue), then leased, then done. Losing its last lease queues it again.
#[derive(Default)]
struct Shard {
    hours: Vec<HourSpec>,
    leases: Vec<LeaseId>,
    losses: Vec<String>,
    done: bool,
}

struct Block {
    shard: usize,
    cause: String,
    until: Duration,
}

pub(super) struct JobState {
    template: ShardSpec,
    shards: Vec<Shard>,
    queue: BTreeSet<usize>,
    running: usize,
    results: Vec<HourResult>,
    blocks: BTreeMap<WorkerId, Block>,
    /// How many shards were converted, and how long that took in all.
    timed: (u32, Duration),
    /// Of the hours that have a result.
    pub progress: Progress,
}

impl JobState {
    pub fn new(template: ShardSpec, work: Work) -> JobState {
        let shards = work.todo.chunks(template.options.unwrap_or_default().hours_a_shard());
        let shards: Vec<Shard> = shards.map(|hours| Shard { hours: hours.to_vec(), ..Default::default() }).collect();
        let mut job = JobState {
            template,
            queue: (0..shards.len()).collect(),
            shards,
            running: 0,
            results: Vec::new(),
            blocks: BTreeMap::new(),
            timed: (0, Duration::ZERO),
            progress: Progress { hours: (work.todo.len() + work.done.len()) as u64, ..Default::default() },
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
        self.shards[shard].losses.len() >= SUSPECT_LOSSES
    }

    pub fn next_shard(&self, even_a_suspect: bool) -> Option<usize> {
        self.queue.iter().copied().find(|shard| even_a_suspect || !self.is_suspect(*shard))
    }

    pub fn lease(&mut self, shard: usize, lease: LeaseId) {
        self.queue.remove(&shard);
        self.shards[shard].leases.push(lease);
        self.running += 1;
    }

    pub fn release(&mut self, at: usize, lease: LeaseId) {
        let shard = &mut self.shards[at];
        shard.leases.retain(|held| *held != lease);
        self.running -= 1;
        if shard.leases.is_empty() && !shard.done {
            self.queue.insert(at);
        }
    }

    /// Gives the shard its results, and returns the leases on it that have lost.
    pub fn accept(&mut self, shard: usize, results: Vec<HourResult>, took: Option<Duration>) -> Vec<LeaseId> {
        if let Some(took) = took.filter(|_| results.iter().any(|result| result.counts.is_some() && !result.reused)) {
            self.timed = (self.timed.0 + 1, self.timed.1 + took);
        }
        self.queue.remove(&shard);
        self.shards[shard].done = true;
        self.add_results(results);
        self.shards[shard].leases.clone()
    }

    /// Notes that the shard's worker was lost. Returns its failed results if that was once too often.
    pub fn lose(&mut self, at: usize, cause: String) -> Option<Vec<HourResult>> {
        let shard = &mut self.shards[at];
        shard.losses.push(cause);
        if shard.losses.len() < MAX_LOSSES || !shard.leases.is_empty() {
            return None;
        }
        let error = format!("the shard lost {} workers: {}", shard.losses.len(), shard.losses.join("; "));
        let results = self.failed(at, &error);
        self.accept(at, results.clone(), None);
        Some(results)
    }

    /// Keeps the job from `worker`, and says whether that is new.
    pub fn block(&mut self, worker: WorkerId, shard: usize, cause: String, until: Duration) -> bool {
        self.blocks.insert(worker, Block { shard, cause, until }).is_none()
    }

    pub fn unblock(&mut self, now: Duration) {
        self.blocks.retain(|_, block| block.until > now);
    }

    pub fn is_blocked(&self, worker: WorkerId) -> bool {
        self.blocks.contains_key(&worker)
    }

    /// Whether a shard whose only lease is `age` old deserves a second one.
    pub fn straggles(&self, shard: usize, age: Duration, least: Duration) -> bool {
        let mean = self.timed.1.checked_div(self.timed.0).unwrap_or(least);
        self.queue.is_empty()
            && self.shards[shard].leases.len() == 1
            && !self.is_suspect(shard)
            && age >= least.max(2 * mean)
    }

    /// A job with no worker waits for one. A job that all of its `workers` are blocked on ends.
    pub fn ending(&self, workers: impl Iterator<Item = WorkerId>) -> Option<Ending> {
        if self.progress.hours_done == self.progress.hours {
            return Some(Ending::Ready);
        }
        let blocks: Vec<&Block> = workers.map(|worker| self.blocks.get(&worker)).collect::<Option<_>>()?;
        blocks.first().map(|block| Ending::Blocked(block.cause.clone()))
    }

    pub fn into_results(mut self, ending: &Ending) -> Vec<HourResult> {
        if let Ending::Blocked(_) = ending {
            let blocks = self.blocks.values().filter(|block| !self.shards[block.shard].done);
            let failed: Vec<_> = blocks.flat_map(|block| self.failed(block.shard, &block.cause)).collect();
            self.results.extend(failed);
        }
        self.results
    }

    fn failed(&self, shard: usize, error: &str) -> Vec<HourResult> {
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
