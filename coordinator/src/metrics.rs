//! The numbers that a coordinator reports about itself.

use std::collections::BTreeMap;

use ghlake_proto::v1::Counts;

use crate::scheduler::WorkerLoad;

#[derive(Debug)]
pub struct CoordinatorMetrics {
    /// Jobs that have not ended.
    pub jobs: usize,
    /// Shards that wait for a worker.
    pub shards_queued: usize,
    pub workers: Vec<WorkerLoad>,
    pub totals: Totals,
}

/// Counted since the coordinator started.
#[derive(Clone, Debug, Default)]
pub struct Totals {
    /// By the name of the state in which they ended.
    pub jobs_ended: BTreeMap<&'static str, u64>,
    /// Hours with an accepted result.
    pub hours_done: u64,
    /// Workers that were disconnected because they had stopped sending heartbeats.
    pub workers_dismissed: u64,
    pub committed: Counts,
}
