//! A worker's life with a coordinator: join, take shards, send heartbeats, come back after a break.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};
use ghlake_proto::PROTOCOL;
use ghlake_proto::v1::coordinator_message::Kind as Order;
use ghlake_proto::v1::worker_message::Kind as Report;
use ghlake_proto::v1::{
    Assign, CoordinatorMessage, Done, Drain, Heartbeat, Join, LeaseProgress, Welcome, WorkerMessage,
};
use ghlake_table::{Lake, causes};
use tokio::sync::mpsc;
use tokio::task::{AbortHandle, JoinSet};
use tokio_util::sync::CancellationToken;
use tonic::{Code, Status};

use crate::shard::another_lake;
use crate::{Progress, Worker};

pub type Orders = BoxStream<'static, Result<CoordinatorMessage, Status>>;
pub type Reports = BoxStream<'static, WorkerMessage>;

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
/// How long a leaving worker waits for the coordinator to take its last results.
const GOODBYE: Duration = Duration::from_secs(2);

/// The worker and the coordinator will never fit, so trying again is of no use.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Refused(String);

enum Break {
    Refused(String),
    Lost(String),
}

impl From<Status> for Break {
    fn from(status: Status) -> Break {
        let cause = std::error::Error::source(&status).map_or_else(|| status.message().to_owned(), causes);
        match status.code() {
            Code::Unauthenticated | Code::PermissionDenied => {
                Break::Refused(format!("the coordinator refuses: {cause}"))
            }
            Code::Unimplemented => Break::Refused("that server is no ghlake coordinator".into()),
            _ => Break::Lost(cause),
        }
    }
}

pub struct Session {
    pub worker: Arc<Worker>,
    pub name: String,
    /// Once this is cancelled, the worker finishes the shards that it has and returns.
    pub drain: CancellationToken,
    /// Whether it is taking shards from a coordinator.
    pub joined: Arc<AtomicBool>,
}

impl Session {
    /// Works for the coordinator that `dial` opens a stream to, and dials again whenever that breaks.
    pub async fn run<F>(&self, dial: impl Fn(Reports) -> F) -> Result<(), Refused>
    where
        F: Future<Output = Result<Orders, Status>>,
    {
        let (mut pause, mut last_cause) = (FIRST_PAUSE, None);
        while !self.drain.is_cancelled() {
            let (reports, mut outgoing) = mpsc::unbounded_channel();
            let connect = async {
                let mut orders = dial(stream::poll_fn(move |context| outgoing.poll_recv(context)).boxed()).await?;
                Ok::<_, Break>((check(orders.try_next().await?).await?, orders))
            };
            let Some(connected) = self.drain.run_until_cancelled(connect).await else { break };
            let ended = async { self.serve(connected?, reports).await }.await;
            if self.joined.swap(false, Ordering::Relaxed) {
                (pause, last_cause) = (FIRST_PAUSE, None);
            }
            match ended {
                Ok(()) => break,
                Err(Break::Refused(cause)) => return Err(Refused(cause)),
                Err(Break::Lost(cause)) if last_cause.as_ref() == Some(&cause) => {}
                Err(Break::Lost(cause)) => {
                    tracing::warn!("no connection to the coordinator: {cause}; trying until there is one");
                    last_cause = Some(cause);
                }
            }
            self.drain.run_until_cancelled(tokio::time::sleep(pause.mul_f64(rand::random_range(0.5..1.0)))).await;
            pause = LONGEST_PAUSE.min(2 * pause);
        }
        Ok(())
    }

    /// Shards stop with the stream: their leases have ended, and others will run them.
    async fn serve(
        &self,
        (welcome, mut orders): (Welcome, Orders),
        reports: mpsc::UnboundedSender<WorkerMessage>,
    ) -> Result<(), Break> {
        let send = |kind| drop(reports.send(WorkerMessage { kind: Some(kind) }));
        send(Report::Join(Join { name: self.name.clone(), slots: self.worker.slots() as u32 }));
        self.joined.store(true, Ordering::Relaxed);
        tracing::debug!("joined the coordinator of {}", welcome.lake);

        let mut heartbeats = tokio::time::interval(Duration::from_millis(welcome.heartbeat_ms.max(10)));
        heartbeats.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        let mut shards = JoinSet::new();
        let mut leases: HashMap<u64, (AbortHandle, Arc<Progress>)> = HashMap::new();
        let mut draining = false;
        while !(draining && leases.is_empty()) {
            tokio::select! {
                order = orders.try_next() => match order?.ok_or(Break::Lost("it closed the stream".into()))?.kind {
                    // A shard that crossed the drain message goes to another worker when this one has left.
                    Some(Order::Assign(Assign { lease, spec: Some(spec) })) if !draining => {
                        let (worker, progress) = (self.worker.clone(), Progress::part_of(&self.worker.total));
                        let counted = progress.clone();
                        let run = async move { Done { lease, result: Some(worker.run(&spec, &counted).await) } };
                        leases.insert(lease, (shards.spawn(run), progress));
                    }
                    Some(Order::Revoke(revoke)) => leases.remove(&revoke.lease).into_iter().for_each(|(task, _)| task.abort()),
                    _ => {}
                },
                Some(ended) = shards.join_next() => match ended {
                    Ok(done) => {
                        leases.remove(&done.lease);
                        send(Report::Done(done));
                    }
                    Err(error) if error.is_panic() => return Err(Break::Lost(error.to_string())),
                    Err(_) => {}
                },
                _ = heartbeats.tick() => {
                    let progress = |(&lease, (_, it)): (&u64, &(_, Arc<Progress>))| {
                        LeaseProgress { lease, bytes: it.bytes(), records: it.records() }
                    };
                    send(Report::Heartbeat(Heartbeat { leases: leases.iter().map(progress).collect() }));
                }
                () = self.drain.cancelled(), if !draining => {
                    draining = true;
                    self.joined.store(false, Ordering::Relaxed);
                    send(Report::Drain(Drain {}));
                }
            }
        }
        drop(reports);
        let _ = tokio::time::timeout(GOODBYE, orders.try_for_each(|_| futures::future::ok(()))).await;
        Ok(())
    }
}

/// Whether this worker can work for the coordinator that sent `first`.
async fn check(first: Option<CoordinatorMessage>) -> Result<Welcome, Break> {
    let Some(Order::Welcome(welcome)) = first.and_then(|message| message.kind) else {
        return Err(Break::Lost("it sent no welcome".into()));
    };
    if welcome.protocol != PROTOCOL {
        let theirs = welcome.protocol;
        return Err(Break::Refused(format!("the coordinator speaks protocol {theirs}, and this worker {PROTOCOL}")));
    }
    match async { Lake::open(&welcome.lake)?.id().await }.await {
        Ok(Some(id)) if id == welcome.lake_id => Ok(welcome),
        Err(error @ ghlake_table::Error::Io { .. }) => Err(Break::Lost(error.to_string())),
        _ => Err(Break::Refused(another_lake(&welcome.lake))),
    }
}
