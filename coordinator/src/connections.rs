//! Workers' connections: turns the messages of each one into events for the scheduler.

use std::sync::Arc;

use futures::stream::BoxStream;
use futures::{Stream, StreamExt};
use ghlake_proto::PROTOCOL;
use ghlake_proto::v1::coordinator_message::Kind as Order;
use ghlake_proto::v1::worker_message::Kind as Report;
use ghlake_proto::v1::{CoordinatorMessage, Welcome, WorkerMessage};
use tokio::sync::mpsc;
use tokio_stream::wrappers::UnboundedReceiverStream;

use crate::scheduler::{Event, WorkerId};
use crate::state::Shared;

/// More slots than any machine has use for. The limit keeps one connection from taking all shards.
const MAX_SLOTS: u32 = 1024;
const MAX_NAME_CHARS: usize = 100;

/// Connects the worker that sends `reports`, and returns the stream of messages for it. The worker has left when
/// either stream ends.
pub(crate) fn connect(
    shared: &Arc<Shared>,
    reports: impl Stream<Item = WorkerMessage> + Send + 'static,
) -> BoxStream<'static, CoordinatorMessage> {
    let (sender, orders) = mpsc::unbounded_channel();
    let welcome = Welcome {
        protocol: PROTOCOL,
        lake: shared.lake.location().into(),
        lake_id: shared.lake_id.clone(),
        heartbeat_ms: shared.settings.heartbeat.as_millis() as u64,
    };
    let _ = sender.send(CoordinatorMessage { kind: Some(Order::Welcome(welcome)) });
    let mut state = shared.state();
    state.last_worker_id += 1;
    let worker = state.last_worker_id;
    state.workers.insert(worker, sender);
    tokio::spawn(receive_reports(shared.clone(), worker, reports));
    UnboundedReceiverStream::new(orders).boxed()
}

async fn receive_reports(shared: Arc<Shared>, worker: WorkerId, reports: impl Stream<Item = WorkerMessage>) {
    let mut reports = std::pin::pin!(reports);
    while let Some(message) = reports.next().await {
        let Some(event) = message.kind.and_then(|report| to_event(&shared, worker, report)) else { continue };
        let mut state = shared.state();
        let is_dismissed = !state.workers.contains_key(&worker);
        if is_dismissed {
            break;
        }
        state.handle(event);
    }
    let mut state = shared.state();
    state.workers.remove(&worker);
    state.handle(Event::Left { worker });
}

/// Returns `None` for a kind of message that a newer worker may send, and that is ignored.
fn to_event(shared: &Shared, worker: WorkerId, report: Report) -> Option<Event> {
    Some(match report {
        Report::Join(join) => {
            let name: String = join.name.chars().filter(|char| !char.is_control()).take(MAX_NAME_CHARS).collect();
            if !shared.settings.is_embedded() {
                tracing::info!("worker {name} has joined with {} slots", join.slots);
            }
            Event::Joined { worker, name, slots: join.slots.min(MAX_SLOTS) as usize }
        }
        Report::Heartbeat(heartbeat) => Event::Heartbeat { worker, leases: heartbeat.leases },
        Report::Done(done) => Event::Done { worker, lease: done.lease, result: done.result.unwrap_or_default() },
        Report::Drain(_) => Event::Draining { worker },
        _ => return None,
    })
}
