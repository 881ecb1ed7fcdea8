//! The scheduler's inputs and outputs.

use ghlake_proto::v1::{HourResult, LeaseProgress, Progress, ShardResult, ShardSpec};

use crate::plan::Work;

pub type WorkerId = u64;
pub type LeaseId = u64;

#[derive(Clone, Debug)]
pub enum Event {
    /// A job has work to do. Its shards are `template` with some of the pending hours.
    Start {
        template: Box<ShardSpec>,
        work: Work,
    },
    Cancel {
        job: String,
    },
    /// A worker is ready to run up to `slots` shards at once.
    Joined {
        worker: WorkerId,
        name: String,
        slots: usize,
    },
    Heartbeat {
        worker: WorkerId,
        leases: Vec<LeaseProgress>,
    },
    Done {
        worker: WorkerId,
        lease: LeaseId,
        result: ShardResult,
    },
    /// The worker is shutting down, and takes no more shards.
    Draining {
        worker: WorkerId,
    },
    /// The worker's connection has closed.
    Left {
        worker: WorkerId,
    },
    /// Time has passed.
    Tick,
}

#[derive(Debug, PartialEq)]
pub enum Action {
    /// Send a shard to a worker.
    Assign { worker: WorkerId, lease: LeaseId, spec: ShardSpec },
    /// Tell a worker that a shard's result is no longer needed.
    Revoke { worker: WorkerId, lease: LeaseId },
    /// Close the connection of a worker that has stopped sending heartbeats.
    Dismiss { worker: WorkerId },
    /// Log a warning for the operator.
    Warn { job: String, shard: String, message: String },
    /// Add these results to the journal.
    Accept { job: String, results: Vec<HourResult> },
    /// The scheduler is done with the job, and has forgotten it.
    End { job: String, reason: EndReason, results: Vec<HourResult>, progress: Progress },
}

/// Why the scheduler is done with a job.
#[derive(Clone, Debug, PartialEq)]
pub enum EndReason {
    /// Every hour has a result.
    Complete,
    Cancelled,
    /// No worker can work on the job, for the cause given.
    Blocked(String),
}

/// How busy one worker is.
#[derive(Clone, Debug)]
pub struct WorkerLoad {
    pub name: String,
    /// How many shards it is running.
    pub shards: usize,
    /// How many shards it can run at once.
    pub slots: usize,
}
