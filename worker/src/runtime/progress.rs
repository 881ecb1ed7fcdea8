//! Counters of the work that has been done, for heartbeats, metrics and the progress bar.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

/// The progress of one shard, or of a whole worker. It can be read while the work goes on.
#[derive(Debug, Default)]
pub struct Progress {
    bytes: AtomicU64,
    records: AtomicU64,
    hours: AtomicU64,
    parent: Option<Arc<Progress>>,
}

impl Progress {
    /// Creates counters that start at zero. Whatever is added to them is also added to `parent`.
    pub fn part_of(parent: &Arc<Progress>) -> Arc<Progress> {
        Arc::new(Progress { parent: Some(parent.clone()), ..Default::default() })
    }

    /// The number of bytes read from the source, before decompression.
    pub fn bytes(&self) -> u64 {
        self.bytes.load(Ordering::Relaxed)
    }

    /// The number of records parsed, including duplicates and quarantined ones.
    pub fn records(&self) -> u64 {
        self.records.load(Ordering::Relaxed)
    }

    /// The number of hours finished, whatever their outcome.
    pub fn hours(&self) -> u64 {
        self.hours.load(Ordering::Relaxed)
    }

    pub(crate) fn add_bytes(&self, bytes: usize) {
        self.add(|progress| &progress.bytes, bytes as u64);
    }

    pub(crate) fn add_records(&self, records: u64) {
        self.add(|progress| &progress.records, records);
    }

    pub(crate) fn add_hour(&self) {
        self.add(|progress| &progress.hours, 1);
    }

    fn add(&self, counter: fn(&Progress) -> &AtomicU64, amount: u64) {
        counter(self).fetch_add(amount, Ordering::Relaxed);
        if let Some(parent) = &self.parent {
            parent.add(counter, amount);
        }
    }
}
