//! A worker's session with a coordinator: it joins, runs the shards that it is assigned, sends heartbeats, and
//! reconnects when the stream breaks.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBuilder};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};
use ghlake_delta::store::is_url;
use ghlake_delta::{Lake, error_chain};
use ghlake_proto::PROTOCOL;
use ghlake_proto::v1::coordinator_message::Kind as FromCoordinator;
use ghlake_proto::v1::worker_message::Kind as ToCoordinator;
use ghlake_proto::v1::{
    Assign, CoordinatorMessage, Done, Drain, Heartbeat, Join, LeaseProgress, ShardSpec, Welcome, WorkerMessage,
};
use tokio::sync::mpsc;
use tokio::task::{AbortHandle, JoinSet};
use tokio_util::sync::CancellationToken;
use tonic::{Code, Status};

use crate::error::different_lake_message;
use crate::runtime::progress::Progress;
use crate::shard::Worker;

/// The messages that a coordinator sends to a worker.
pub type Orders = BoxStream<'static, Result<CoordinatorMessage, Status>>;
/// The messages that a worker sends to its coordinator.
pub type Reports = BoxStream<'static, WorkerMessage>;

/// Jitter makes each delay up to twice as long, so the first is 50 to 100 ms, and the longest are 1 to 2 s.
const RECONNECT_BACKOFF: ExponentialBuilder = ExponentialBuilder::new()
    .with_min_delay(Duration::from_millis(50))
    .with_max_delay(Duration::from_secs(1))
    .with_jitter()
    .without_max_times();

/// How long a worker that is leaving waits for the coordinator to receive its last results.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);

/// This worker can never work for this coordinator, so reconnecting would not help. The message says why.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Refused(String);

/// Why a connection to the coordinator could not be made, or ended early.
enum ConnectionError {
    /// Give up.
    Refused(String),
    /// Reconnect.
    Lost(String),
}

impl From<Status> for ConnectionError {
    fn from(status: Status) -> ConnectionError {
        let cause = match std::error::Error::source(&status) {
            Some(source) => error_chain(source),
            None => status.message().to_owned(),
        };
        match status.code() {
            Code::Unauthenticated | Code::PermissionDenied => {
                ConnectionError::Refused(format!("the coordinator refuses this worker: {cause}"))
            }
            Code::Unimplemented => ConnectionError::Refused("that server is not a ghlake coordinator".into()),
            _ => ConnectionError::Lost(cause),
        }
    }
}

/// Connects a [`Worker`] to a coordinator, in the same process or over gRPC.
pub struct Session {
    /// The worker that runs the shards.
    pub worker: Arc<Worker>,
    /// The name under which the coordinator lists this worker.
    pub name: String,
    /// Once this is cancelled, the worker finishes the shards that it has, and [`Session::run`] returns.
    pub drain: CancellationToken,
    /// True while the worker is connected to a coordinator and accepts shards from it.
    pub joined: Arc<AtomicBool>,
}

/// A stream to a coordinator whose welcome message has been received and accepted.
struct Connection {
    welcome: Welcome,
    orders: Orders,
    reports: mpsc::UnboundedSender<WorkerMessage>,
}

/// A shard that runs under a lease from the coordinator.
struct RunningShard {
    task: AbortHandle,
    progress: Arc<Progress>,
}

impl Session {
    /// Works for the coordinator that `dial` opens a stream to, and dials again whenever the stream breaks.
    pub async fn run<F>(&self, dial: impl Fn(Reports) -> F) -> Result<(), Refused>
    where
        F: Future<Output = Result<Orders, Status>>,
    {
        let mut delays = RECONNECT_BACKOFF.build();
        let mut last_logged_cause = None;
        while !self.drain.is_cancelled() {
            let (reports, mut outgoing) = mpsc::unbounded_channel();
            let dialing = dial(stream::poll_fn(move |context| outgoing.poll_recv(context)).boxed());
            let result = match self.drain.run_until_cancelled(connect(dialing, reports)).await {
                Some(Ok(connection)) => self.serve(connection).await,
                Some(Err(error)) => Err(error),
                None => break,
            };
            let had_joined = self.joined.swap(false, Ordering::Relaxed);
            if had_joined {
                delays = RECONNECT_BACKOFF.build();
                last_logged_cause = None;
            }
            let cause = match result {
                Ok(()) => break,
                Err(ConnectionError::Refused(cause)) => return Err(Refused(cause)),
                Err(ConnectionError::Lost(cause)) => cause,
            };
            if last_logged_cause.as_ref() != Some(&cause) {
                tracing::warn!("no connection to the coordinator: {cause}; trying until there is one");
                last_logged_cause = Some(cause);
            }
            let delay = delays.next().expect("the back-off has no limit on tries");
            self.drain.run_until_cancelled(tokio::time::sleep(delay)).await;
        }
        Ok(())
    }

    /// Runs the shards that are assigned on this connection, until the worker has drained or the stream breaks.
    ///
    /// A broken stream aborts the running shards: their leases end with it, and other workers will run them.
    async fn serve(&self, connection: Connection) -> Result<(), ConnectionError> {
        let Connection { welcome, mut orders, reports } = connection;
        // A send fails only if the stream has broken, which reading `orders` reports.
        let send = |kind| drop(reports.send(WorkerMessage { kind: Some(kind) }));
        send(ToCoordinator::Join(Join { name: self.name.clone(), slots: self.worker.slots() as u32 }));
        self.joined.store(true, Ordering::Relaxed);
        tracing::debug!("joined the coordinator of {}", welcome.lake);

        let mut heartbeats = tokio::time::interval(Duration::from_millis(welcome.heartbeat_ms.max(10)));
        heartbeats.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        let mut tasks = JoinSet::new();
        let mut leases: HashMap<u64, RunningShard> = HashMap::new();
        let mut draining = false;
        while !(draining && leases.is_empty()) {
            tokio::select! {
                message = orders.try_next() => {
                    let Some(message) = message? else {
                        return Err(ConnectionError::Lost("it closed the stream".into()));
                    };
                    match message.kind {
                        // A shard may have been assigned before the coordinator saw the drain message. It is ignored,
                        // and goes to another worker once this one has left.
                        Some(FromCoordinator::Assign(Assign { lease, spec: Some(spec) })) if !draining => {
                            leases.insert(lease, self.start_shard(&mut tasks, lease, spec));
                        }
                        Some(FromCoordinator::Revoke(revoke)) => {
                            if let Some(shard) = leases.remove(&revoke.lease) {
                                shard.task.abort();
                            }
                        }
                        _ => {}
                    }
                }
                Some(finished) = tasks.join_next() => match finished {
                    Ok(done) => {
                        leases.remove(&done.lease);
                        send(ToCoordinator::Done(done));
                    }
                    Err(error) if error.is_panic() => return Err(ConnectionError::Lost(error.to_string())),
                    // The task was aborted because its lease was revoked.
                    Err(_) => {}
                },
                _ = heartbeats.tick() => send(ToCoordinator::Heartbeat(heartbeat(&leases))),
                () = self.drain.cancelled(), if !draining => {
                    draining = true;
                    self.joined.store(false, Ordering::Relaxed);
                    send(ToCoordinator::Drain(Drain {}));
                }
            }
        }
        // The coordinator closes its side of the stream when it has read this side to the end.
        drop(reports);
        let _ = tokio::time::timeout(CLOSE_TIMEOUT, orders.try_for_each(|_| futures::future::ok(()))).await;
        Ok(())
    }

    fn start_shard(&self, tasks: &mut JoinSet<Done>, lease: u64, spec: ShardSpec) -> RunningShard {
        let worker = self.worker.clone();
        let progress = Progress::part_of(&worker.total);
        let task_progress = progress.clone();
        let task = tasks.spawn(async move { Done { lease, result: Some(worker.run(&spec, &task_progress).await) } });
        RunningShard { task, progress }
    }
}

fn heartbeat(leases: &HashMap<u64, RunningShard>) -> Heartbeat {
    let mut heartbeat = Heartbeat::default();
    for (&lease, RunningShard { progress, .. }) in leases {
        heartbeat.leases.push(LeaseProgress { lease, bytes: progress.bytes(), records: progress.records() });
    }
    heartbeat
}

/// Waits for the stream to open and for the coordinator's welcome message.
async fn connect(
    dialing: impl Future<Output = Result<Orders, Status>>,
    reports: mpsc::UnboundedSender<WorkerMessage>,
) -> Result<Connection, ConnectionError> {
    let mut orders = dialing.await?;
    let first_message = orders.try_next().await?;
    let Some(FromCoordinator::Welcome(welcome)) = first_message.and_then(|message| message.kind) else {
        return Err(ConnectionError::Lost("it sent no welcome".into()));
    };
    check_compatible(&welcome).await?;
    Ok(Connection { welcome, orders, reports })
}

/// Checks that the coordinator speaks this worker's protocol, and that both see the same lake.
async fn check_compatible(welcome: &Welcome) -> Result<(), ConnectionError> {
    if welcome.protocol != PROTOCOL {
        let message = format!("the coordinator speaks protocol {}, and this worker {PROTOCOL}", welcome.protocol);
        return Err(ConnectionError::Refused(message));
    }
    let lake_id = async { ghlake_events::lake_id(&Lake::open(&welcome.lake)?).await }.await;
    match lake_id {
        Ok(Some(id)) if id == welcome.lake_id => Ok(()),
        Err(error @ ghlake_delta::Error::Io { .. }) => Err(ConnectionError::Lost(error.to_string())),
        // For S3, this is a mistake in the worker's own settings. For a folder, it means that the folder is not there.
        Err(error) if is_url(&welcome.lake) => Err(ConnectionError::Refused(error.to_string())),
        _ => Err(ConnectionError::Refused(different_lake_message(&welcome.lake))),
    }
}
