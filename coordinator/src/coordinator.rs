//! The scheduler with a clock and connections, and the calls that clients make.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use futures::future::BoxFuture;
use futures::stream::BoxStream;
use futures::{Stream, StreamExt, stream};
use ghlake_proto::v1::coordinator_message::Kind as Order;
use ghlake_proto::v1::worker_message::Kind as Report;
use ghlake_proto::v1::{
    Assign, CoordinatorMessage, Counts, Follow, HourResult, Job, JobState, Options, Progress, Revoke, Welcome,
    WorkerMessage,
};
use ghlake_proto::{HourRange, PROTOCOL};
use ghlake_table::{Lake, journal};
use tokio::sync::{Notify, mpsc, oneshot, watch};
use tokio_stream::wrappers::{UnboundedReceiverStream, WatchStream};

use crate::plan::{self, Source};
use crate::scheduler::{Action, Config, Ending, Event, Scheduler, WorkerId};
use crate::{Error, driver, follow, settle};

const TICK: Duration = Duration::from_millis(250);
/// More than any machine has use for. It bounds what one connection can take from the others.
const MAX_SLOTS: u32 = 1024;

pub struct Settings {
    /// It resumes the jobs that were submitted under this name. Empty in an embedded run.
    pub name: String,
    pub source: Source,
    /// The converter version of this build's workers.
    pub converter: u32,
    pub scheduling: Config,
    pub heartbeat: Duration,
    pub max_jobs: usize,
    pub derive: Option<Derive>,
}

/// Brings the derived tables up to date, or says why it could not.
pub type Derive = Box<dyn Fn() -> BoxFuture<'static, Result<(), String>> + Send + Sync>;

pub struct Coordinator {
    pub(crate) lake: Lake,
    pub(crate) settings: Settings,
    lake_id: String,
    started: Instant,
    /// Never held across an await.
    state: Mutex<State>,
    /// Makes the check of `max_jobs` and the submission one step.
    submitting: tokio::sync::Mutex<()>,
}

pub(crate) struct State {
    pub scheduler: Scheduler,
    pub jobs: HashMap<String, LiveJob>,
    outboxes: HashMap<WorkerId, mpsc::UnboundedSender<CoordinatorMessage>>,
    next_worker: WorkerId,
    pub totals: Totals,
}

/// A job that has not ended.
pub(crate) struct LiveJob {
    pub status: watch::Sender<Job>,
    pub phase: Phase,
    /// Accepted, and not yet in the journal.
    pub unrecorded: Vec<HourResult>,
}

pub(crate) enum Phase {
    /// Submitted, and on its way to the scheduler.
    Starting,
    /// In the scheduler, which ends this phase.
    Scheduled(oneshot::Sender<(Ending, Vec<HourResult>, Progress)>),
    /// From here on it may land. A resumed job is here until it is known that it has not landed.
    Committing,
    /// It will end without a commit.
    Stopping,
    /// A follow job, all its life. A notice stops it.
    Following(Arc<Notify>),
}

/// Since the coordinator started.
#[derive(Clone, Debug, Default)]
pub struct Totals {
    pub jobs_ended: std::collections::BTreeMap<&'static str, u64>,
    pub hours_done: u64,
    pub workers_dismissed: u64,
    pub committed: Counts,
}

#[derive(Debug)]
pub struct Gauges {
    pub jobs: usize,
    pub shards_queued: usize,
    /// Each worker's name, shards and slots.
    pub workers: Vec<(String, usize, usize)>,
    pub totals: Totals,
}

impl Coordinator {
    /// Starts a coordinator, and with it the jobs that one of its name left unfinished.
    pub async fn start(lake: Lake, settings: Settings) -> Result<Arc<Coordinator>, Error> {
        let unfinished = if settings.name.is_empty() { Vec::new() } else { journal::unfinished(&lake).await? };
        let state = State {
            scheduler: Scheduler::new(settings.scheduling),
            jobs: HashMap::new(),
            outboxes: HashMap::new(),
            next_worker: 0,
            totals: Totals::default(),
        };
        let coordinator = Arc::new(Coordinator {
            lake_id: lake.id().await?.unwrap_or_default(),
            lake,
            settings,
            started: Instant::now(),
            state: state.into(),
            submitting: ().into(),
        });
        let own = unfinished.into_iter().filter(|job| job.coordinator == coordinator.settings.name);
        let own = own.inspect(|job| tracing::info!(job = job.id, "resuming the job"));
        let (followers, plain): (Vec<Job>, Vec<Job>) = own.partition(|job| job.follow.is_some());
        plain.iter().for_each(|job| coordinator.launch(job.clone(), None));
        for job in followers {
            let rounds = plain.iter().filter(|round| round.parent == job.id).map(|round| round.id.clone()).collect();
            coordinator.launch_follow(job, rounds);
        }
        let weak = Arc::downgrade(&coordinator);
        tokio::spawn(async move {
            while let Some(coordinator) = weak.upgrade() {
                coordinator.handle(&mut coordinator.state(), Event::Tick);
                tokio::time::sleep(TICK).await;
            }
        });
        Ok(coordinator)
    }

    /// With `follow`, the job goes on from the first hour of `range` until it is cancelled.
    pub async fn submit(
        self: &Arc<Self>,
        range: HourRange,
        options: Options,
        follow: Option<Follow>,
    ) -> Result<Job, Error> {
        let this = self.clone();
        whole(async move {
            let _alone = this.submitting.lock().await;
            if this.state().jobs.len() >= this.settings.max_jobs {
                return Err(Error::Busy(this.settings.max_jobs));
            }
            let Some(follow) = follow else { return this.start_job(range, options, String::new()).await };
            let job = follow::new_job(&this.settings, range.first(), options, follow)?;
            journal::submit(&this.lake, &job).await?;
            this.launch_follow(job.clone(), Vec::new());
            Ok(job)
        })
        .await
    }

    /// `parent` is empty unless the job is a round of a follow job.
    pub(crate) async fn start_job(
        self: &Arc<Self>,
        range: HourRange,
        options: Options,
        parent: String,
    ) -> Result<Job, Error> {
        let job = Job { parent, ..plan::new_job(&self.settings.source, &self.settings.name, range, options) };
        let this = self.clone();
        whole(async move {
            let (job, work) = plan::submit(&this.lake, job).await?;
            this.launch(job.clone(), Some(work));
            Ok(job)
        })
        .await
    }

    fn launch(self: &Arc<Self>, job: Job, work: Option<plan::Work>) {
        self.enter(&job, if work.is_some() { Phase::Starting } else { Phase::Committing });
        tokio::spawn(driver::drive(self.clone(), job, work));
    }

    fn launch_follow(self: &Arc<Self>, job: Job, rounds: Vec<String>) {
        let stop = Arc::new(Notify::new());
        self.enter(&job, Phase::Following(stop.clone()));
        tokio::spawn(follow::drive(self.clone(), job, rounds, stop));
    }

    fn enter(&self, job: &Job, phase: Phase) {
        let live = LiveJob { status: watch::Sender::new(job.clone()), phase, unrecorded: Vec::new() };
        self.state().jobs.insert(job.id.clone(), live);
    }

    /// Tells the job's watchers how it stands.
    pub(crate) fn publish(&self, job: &Job) {
        if let Some(live) = self.state().jobs.get(&job.id) {
            live.status.send_if_modified(|status| std::mem::replace(status, job.clone()) != *job);
        }
    }

    /// Tells the journal how the job has ended, and then its watchers.
    pub(crate) async fn finish(&self, job: Job) {
        settle::record_end(&self.lake, &job).await;
        // A round that finds nothing is no news.
        let counts = job.parent.is_empty() || !job.loaded.is_empty() || !job.failed.is_empty();
        if counts && !self.settings.name.is_empty() {
            tracing::info!(
                job = job.id,
                version = job.version,
                "the job has ended as {} {}",
                job.state().name(),
                job.error
            );
        }
        let mut state = self.state();
        if counts {
            *state.totals.jobs_ended.entry(job.state().name()).or_default() += 1;
        }
        state.totals.committed += job.counts.filter(|_| job.follow.is_none()).unwrap_or_default();
        if let Some(live) = state.jobs.remove(&job.id) {
            live.status.send_replace(job);
        }
    }

    /// Any job of the lake, whoever runs it.
    pub async fn job(&self, id: &str) -> Result<Job, Error> {
        match self.subscribe(id) {
            Some(status) => Ok(status.borrow().clone()),
            None => journal::job(&self.lake, id).await?.ok_or_else(|| Error::NoSuchJob(id.into())),
        }
    }

    /// This coordinator's running jobs, however old, and then the lake's others, newest first.
    pub async fn jobs(&self, limit: usize) -> Result<Vec<Job>, Error> {
        let mut jobs: Vec<Job> = self.state().jobs.values().map(|live| live.status.borrow().clone()).collect();
        jobs.sort_by_key(|job| std::cmp::Reverse(job.submitted_at));
        let mut others = journal::jobs(&self.lake, limit).await?;
        others.retain(|other| jobs.iter().all(|job| job.id != other.id));
        Ok(jobs.into_iter().chain(others).take(limit).collect())
    }

    /// The job as it changes, up to its end.
    pub async fn watch(&self, id: &str) -> Result<BoxStream<'static, Job>, Error> {
        let Some(status) = self.subscribe(id) else { return Ok(stream::iter([self.ended(id).await?]).boxed()) };
        let until_end = |mut changes: Option<WatchStream<Job>>| async move {
            let job = changes.as_mut()?.next().await?;
            let rest = changes.filter(|_| job.state() == JobState::Running);
            Some((job, rest))
        };
        Ok(stream::unfold(Some(WatchStream::new(status)), until_end).boxed())
    }

    /// Returns when the job's end is in the journal. Cancelling it again is no error.
    pub async fn cancel(&self, id: &str) -> Result<Job, Error> {
        {
            let mut state = self.state();
            match state.jobs.get_mut(id).map(|live| &mut live.phase) {
                Some(Phase::Committing) => {
                    return Err(Error::Refused(format!("job {id} cannot be cancelled: its commit has begun")));
                }
                Some(Phase::Following(stop)) => stop.notify_one(),
                Some(phase @ Phase::Starting) => *phase = Phase::Stopping,
                _ => self.handle(&mut state, Event::Cancel { job: id.into() }),
            }
        }
        match self.watch(id).await?.fold(Job::default(), |_, job| async { job }).await {
            job if job.state() == JobState::Cancelled => Ok(job),
            job => Err(Error::Refused(format!("job {id} cannot be cancelled: it has ended as {}", job.state().name()))),
        }
    }

    /// A job that this coordinator is not running.
    async fn ended(&self, id: &str) -> Result<Job, Error> {
        match self.job(id).await? {
            job if job.state() != JobState::Running => Ok(job),
            job if job.coordinator.is_empty() => {
                Err(Error::Refused(format!("job {id} was started without a coordinator")))
            }
            job => Err(Error::Refused(format!("job {id} belongs to the coordinator named {}", job.coordinator))),
        }
    }

    fn subscribe(&self, id: &str) -> Option<watch::Receiver<Job>> {
        self.state().jobs.get(id).map(|live| live.status.subscribe())
    }

    pub fn gauges(&self) -> Gauges {
        let state = self.state();
        Gauges {
            jobs: state.jobs.len(),
            shards_queued: state.scheduler.queued(),
            workers: state.scheduler.workers().map(|(name, shards, slots)| (name.into(), shards, slots)).collect(),
            totals: state.totals.clone(),
        }
    }

    /// Takes on the worker that sends `reports`, and gives the stream of its orders. The worker has
    /// left when either stream ends.
    pub fn attach(
        self: &Arc<Self>,
        reports: impl Stream<Item = WorkerMessage> + Send + 'static,
    ) -> BoxStream<'static, CoordinatorMessage> {
        let (outbox, orders) = mpsc::unbounded_channel();
        let welcome = Welcome {
            protocol: PROTOCOL,
            lake: self.lake.location().into(),
            lake_id: self.lake_id.clone(),
            heartbeat_ms: self.settings.heartbeat.as_millis() as u64,
        };
        let _ = outbox.send(CoordinatorMessage { kind: Some(Order::Welcome(welcome)) });
        let mut state = self.state();
        state.next_worker += 1;
        let (this, worker) = (self.clone(), state.next_worker);
        state.outboxes.insert(worker, outbox);

        tokio::spawn(async move {
            let mut reports = std::pin::pin!(reports);
            while let Some(message) = reports.next().await {
                let Some(event) = message.kind.and_then(|report| this.event(worker, report)) else { continue };
                let mut state = this.state();
                if !state.outboxes.contains_key(&worker) {
                    break;
                }
                this.handle(&mut state, event);
            }
            let mut state = this.state();
            state.outboxes.remove(&worker);
            this.handle(&mut state, Event::Left { worker });
        });
        UnboundedReceiverStream::new(orders).boxed()
    }

    fn event(&self, worker: WorkerId, report: Report) -> Option<Event> {
        Some(match report {
            Report::Join(join) => {
                let name: String = join.name.chars().filter(|it| !it.is_control()).take(100).collect();
                if !self.settings.name.is_empty() {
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

    pub(crate) fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Gives the scheduler an event, and does what it says.
    pub(crate) fn handle(&self, state: &mut State, event: Event) {
        for action in state.scheduler.handle(event, self.started.elapsed()) {
            match action {
                Action::Assign { worker, lease, spec } => {
                    state.send(worker, Order::Assign(Assign { lease, spec: Some(spec) }))
                }
                Action::Revoke { worker, lease } => state.send(worker, Order::Revoke(Revoke { lease })),
                Action::Dismiss { worker } => {
                    state.outboxes.remove(&worker);
                    state.totals.workers_dismissed += 1;
                }
                Action::Warn { job, shard, message } => tracing::warn!(job, shard, "{message}"),
                Action::Accept { job, results } => {
                    state.totals.hours_done += results.len() as u64;
                    state.jobs.entry(job).and_modify(|live| live.unrecorded.extend(results));
                }
                Action::End { job, ending, results, progress } => {
                    let Some(live) = state.jobs.get_mut(&job) else { continue };
                    let next = if ending == Ending::Ready { Phase::Committing } else { Phase::Stopping };
                    if let Phase::Scheduled(driver) = std::mem::replace(&mut live.phase, next) {
                        let _ = driver.send((ending, results, progress));
                    }
                }
            }
        }
    }
}

/// Runs a submission in a task of its own: a caller that hangs up must not leave a job in the journal that nobody runs.
async fn whole(submit: impl Future<Output = Result<Job, Error>> + Send + 'static) -> Result<Job, Error> {
    tokio::spawn(submit).await.map_err(|error| ghlake_table::Error::io("submit the job", &error))?
}

impl State {
    fn send(&self, worker: WorkerId, order: Order) {
        // A worker whose stream has closed is about to be reported as having left.
        if let Some(outbox) = self.outboxes.get(&worker) {
            let _ = outbox.send(CoordinatorMessage { kind: Some(order) });
        }
    }
}
