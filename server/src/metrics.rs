//! Renders the metrics of this process in the OpenMetrics text format, which Prometheus reads.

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

/// The media type of the text from [`render`].
pub const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// The components that run in this process. Each one that is present adds its own metrics.
#[derive(Default)]
pub struct MetricsSources {
    pub coordinator: Option<Arc<Coordinator>>,
    pub engine: Option<Arc<Engine>>,
    pub worker: Option<Arc<Session>>,
}

/// Renders the current value of every metric.
pub fn render(sources: Arc<MetricsSources>) -> String {
    let mut registry = Registry::with_prefix("ghlake");
    registry.register_collector(Box::new(sources));
    let mut text = String::new();
    // Writing to a string cannot fail.
    let _ = prometheus_client::encoding::text::encode(&mut text, &registry);
    text
}

/// Whether a worker is connected to its coordinator and accepts shards.
pub fn has_joined(session: &Session) -> bool {
    session.joined.load(Ordering::Relaxed)
}

impl Collector for MetricsSources {
    fn encode(&self, mut out: DescriptorEncoder) -> fmt::Result {
        if let Some(coordinator) = &self.coordinator {
            encode_coordinator(&mut out, coordinator)?;
        }
        if let Some(engine) = &self.engine {
            gauge(&mut out, "queries_running", "Scans and SQL statements that are running", engine.running())?;
        }
        if let Some(session) = &self.worker {
            encode_worker(&mut out, session)?;
        }
        Ok(())
    }
}

/// [`Collector`] requires `Debug`, which the sources themselves do not have.
impl fmt::Debug for MetricsSources {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("MetricsSources")
    }
}

fn encode_coordinator(out: &mut DescriptorEncoder, coordinator: &Coordinator) -> fmt::Result {
    let metrics = coordinator.metrics();
    let slots = metrics.workers.iter().map(|worker| worker.slots).sum();
    let shards_running = metrics.workers.iter().map(|worker| worker.shards).sum();
    gauge(out, "jobs_running", "Jobs that have not ended", metrics.jobs)?;
    gauge(out, "workers", "Workers that are connected", metrics.workers.len())?;
    gauge(out, "worker_slots", "Shards that all workers together can run at once", slots)?;
    gauge(out, "shards_running", "Shards that are leased to a worker", shards_running)?;
    gauge(out, "shards_queued", "Shards that are waiting for a worker", metrics.shards_queued)?;

    let totals = &metrics.totals;
    counter(out, "hours_done", "Hours with an accepted result", totals.hours_done)?;
    counter(out, "workers_expired", "Workers whose leases expired for lack of heartbeats", totals.workers_dismissed)?;
    counter(out, "rows_committed", "Rows added to the table", totals.committed.rows)?;
    counter(out, "records_quarantined", "Records quarantined in committed hours", totals.committed.quarantined)?;
    counter(out, "records_filtered", "Events that the filter left out of committed hours", totals.committed.filtered)?;
    let mut jobs_ended =
        out.encode_descriptor("jobs_ended", "Jobs that have ended, by their final state", None, MetricType::Counter)?;
    for (state, count) in &totals.jobs_ended {
        jobs_ended.encode_family(&[("state", *state)])?.encode_counter::<NoLabelSet, _, u64>(count, None)?;
    }
    Ok(())
}

fn encode_worker(out: &mut DescriptorEncoder, session: &Session) -> fmt::Result {
    let total = &session.worker.total;
    gauge(out, "worker_joined", "1 if the worker accepts shards from a coordinator", has_joined(session).into())?;
    counter(out, "worker_hours", "Hours for which the worker has produced a result", total.hours())?;
    counter(out, "worker_source_bytes", "Bytes read from the source", total.bytes())?;
    counter(out, "worker_records", "Records read from the source", total.records())
}

fn gauge(out: &mut DescriptorEncoder, name: &str, help: &str, value: usize) -> fmt::Result {
    out.encode_descriptor(name, help, None, MetricType::Gauge)?.encode_gauge(&(value as i64))
}

fn counter(out: &mut DescriptorEncoder, name: &str, help: &str, value: u64) -> fmt::Result {
    out.encode_descriptor(name, help, None, MetricType::Counter)?.encode_counter::<NoLabelSet, _, u64>(&value, None)
}
