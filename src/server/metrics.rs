//! What `/metrics` and `/readyz` say of the parts that run in this process.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use ghlake_coordinator::Coordinator;
use ghlake_query::Engine;
use ghlake_worker::session::Session;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;

pub const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

#[derive(Default)]
pub struct Watched {
    pub coordinator: Option<Arc<Coordinator>>,
    pub engine: Option<Arc<Engine>>,
    pub worker: Option<Arc<Session>>,
}

impl Watched {
    /// A server is ready once it listens. A worker is ready while it takes shards.
    pub fn is_ready(&self) -> bool {
        self.worker.as_ref().is_none_or(|session| session.joined.load(Ordering::Relaxed))
    }
}

pub fn render(watched: Arc<Watched>) -> String {
    let (mut registry, mut text) = (Registry::with_prefix("ghlake"), String::new());
    registry.register_collector(Box::new(watched));
    let _ = prometheus_client::encoding::text::encode(&mut text, &registry);
    text
}

impl Collector for Watched {
    fn encode(&self, mut out: DescriptorEncoder) -> fmt::Result {
        let (mut gauges, mut counters) = (Vec::new(), Vec::new());
        if let Some(coordinator) = &self.coordinator {
            let now = coordinator.gauges();
            let (totals, committed) = (&now.totals, now.totals.committed);
            gauges.extend([
                ("jobs_running", "Jobs that have not ended", now.jobs),
                ("workers", "Workers that have joined", now.workers.len()),
                ("worker_slots", "Shards that all workers together take", now.workers.iter().map(|it| it.2).sum()),
                ("shards_running", "Shards under a lease", now.workers.iter().map(|it| it.1).sum()),
                ("shards_queued", "Shards that wait for a worker", now.shards_queued),
            ]);
            counters.extend([
                ("hours_done", "Hours with an accepted result", totals.hours_done),
                ("workers_expired", "Workers that lost their leases by silence", totals.workers_dismissed),
                ("rows_committed", "Rows added to the table", committed.rows),
                ("records_quarantined", "Records quarantined in committed hours", committed.quarantined),
            ]);
            let mut ended = out.encode_descriptor("jobs_ended", "Jobs by how they ended", None, MetricType::Counter)?;
            for (state, count) in &totals.jobs_ended {
                ended.encode_family(&[("state", *state)])?.encode_counter::<NoLabelSet, _, u64>(count, None)?;
            }
        }
        gauges.extend(self.engine.as_ref().map(|engine| ("queries_running", "Scans and statements", engine.running())));
        if let Some(session) = &self.worker {
            let total = &session.worker.total;
            gauges.push(("worker_joined", "Whether it takes shards from a coordinator", self.is_ready().into()));
            counters.extend([
                ("worker_hours", "Hours that it has answered", total.hours()),
                ("worker_source_bytes", "Bytes read from the source", total.bytes()),
                ("worker_records", "Records read", total.records()),
            ]);
        }
        for (name, help, value) in gauges {
            out.encode_descriptor(name, help, None, MetricType::Gauge)?.encode_gauge(&(value as i64))?;
        }
        for (name, help, value) in counters {
            out.encode_descriptor(name, help, None, MetricType::Counter)?
                .encode_counter::<NoLabelSet, _, u64>(&value, None)?;
        }
        Ok(())
    }
}

impl fmt::Debug for Watched {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Watched")
    }
}
