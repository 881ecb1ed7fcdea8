//! Coordinators, workers and the messages between them, moved one random step at a time.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use ghlake_coordinator::plan::{Work, plan};
use ghlake_coordinator::scheduler::{Action, Config, Ending, Event, LeaseId, Scheduler, WorkerId};
use ghlake_coordinator::settle::{Settled, abandon, settle_on};
use ghlake_proto::v1::{DataFile, HourResult, HourSpec, Job, JobState, Options, Outcome, ShardResult, ShardSpec};
use ghlake_proto::{Hour, HourRange, PROTOCOL};
use ghlake_table::commit::job_txn;
use ghlake_table::layout::Attempt;
use rand::RngExt;

use crate::lake::{Blindness, FlakyLog, Lake};

const CONFIG: Config = Config { lease: Duration::from_millis(60), straggler: Duration::from_millis(40) };
const FAULTY_STEPS: u32 = 300;
/// The source lacks this hour of the day.
const MISSING: u32 = 3;

struct Task {
    job: Job,
    coordinator: usize,
    journal: Vec<HourResult>,
    commit: Option<BoxFuture<'static, (Job, Settled)>>,
    /// A put of a coordinator that has died may land without its successor having heard of it.
    orphaned_put: bool,
}

#[derive(Clone)]
enum Message {
    Assign(LeaseId, ShardSpec),
    Done(LeaseId, ShardResult),
}

pub struct Cluster {
    lake: Arc<Mutex<Lake>>,
    schedulers: [Scheduler; 2],
    tasks: Vec<Task>,
    /// The living workers, each with its coordinator.
    workers: BTreeMap<WorkerId, usize>,
    next_worker: WorkerId,
    network: Vec<(usize, WorkerId, Message)>,
}

impl Cluster {
    /// Panics if the promise breaks. Gives the kinds of fault that happened.
    pub fn run(seed: u64, blindness: Blindness) -> BTreeSet<&'static str> {
        let mut cluster = Cluster {
            lake: Arc::new(Lake::new(seed, blindness).into()),
            schedulers: [CONFIG; 2].map(Scheduler::new),
            tasks: Vec::new(),
            workers: BTreeMap::new(),
            next_worker: 0,
            network: Vec::new(),
        };
        for step in 0..FAULTY_STEPS {
            if cluster.tasks.len() < 4 && (step == 0 || cluster.pick(25) == 0) {
                let (first, more) = (cluster.pick(5), cluster.pick(3));
                let hour = |number| format!("2016-01-01-{number}").parse().unwrap();
                let (overwrite, shard_hours) = (cluster.pick(3) == 0, Some(1 + cluster.pick(2) as u32));
                let range = HourRange::new(hour(first), hour(first + more)).unwrap();
                cluster.submit(range, Options { overwrite, shard_hours, ..Default::default() });
            }
            cluster.strike();
            cluster.step();
        }
        cluster.lake().faulty = false;
        cluster.finish();
        // Running the same command again finishes the work.
        let unfinished = cluster.tasks.iter().map(|task| task.job.clone()).filter(|job| !job.state().is_success());
        for job in unfinished.collect::<Vec<_>>() {
            cluster.submit(job.range().unwrap(), job.options.unwrap());
        }
        cluster.finish();
        cluster.check_reports();
        std::mem::take(&mut cluster.lake().happened)
    }

    fn lake(&self) -> MutexGuard<'_, Lake> {
        self.lake.lock().unwrap()
    }

    fn pick(&self, below: usize) -> usize {
        self.lake().rng.random_range(0..below.max(1))
    }

    fn fault(&self, chance: f64, what: &'static str) -> bool {
        self.lake().fault(chance, what)
    }

    fn finish(&mut self) {
        for _ in 0..20_000 {
            let settled = self.tasks.iter().all(|task| task.job.state() != JobState::Running);
            if settled && self.lake().lingering.is_empty() {
                return;
            }
            self.step();
        }
        panic!("the jobs never end");
    }

    fn check_reports(&self) {
        let lake = self.lake();
        for Task { job, orphaned_put, .. } in &self.tasks {
            let landed = lake.landed.get(&job_txn(&job.id)).copied();
            let reported = job.version.filter(|_| job.state() == JobState::Committed);
            let excused = *orphaned_put && !job.state().is_success();
            assert!(excused || reported == landed, "{:?} at {reported:?}, but the table says {landed:?}", job.state());
            for hour in &lake.owed[&job_txn(&job.id)] {
                assert!(lake.files.contains(&lake.table.hours[hour][0].attempt().unwrap()), "{hour} has lost its file");
            }
        }
    }

    fn submit(&mut self, range: HourRange, options: Options) {
        let (id, state) = (self.tasks.len().to_string(), JobState::Running.into());
        self.lake().owed.insert(job_txn(&id), range.hours().filter(|hour| hour.number() != MISSING).collect());
        let job = Job { id, state, hours: Some(range.into()), options: Some(options), ..Default::default() };
        self.tasks.push(Task {
            job,
            coordinator: self.pick(2),
            journal: Vec::new(),
            commit: None,
            orphaned_put: false,
        });
        self.resume(self.tasks.len() - 1);
    }

    fn resume(&mut self, at: usize) {
        let view = self.lake().view(&at.to_string());
        let task = &mut self.tasks[at];
        task.job.set_state(JobState::Running);
        let work = plan(&mut task.job, &view, task.journal.clone()).unwrap();
        self.schedule(at, work);
    }

    fn schedule(&mut self, at: usize, work: Work) {
        let Task { job, coordinator, .. } = &self.tasks[at];
        let template =
            ShardSpec { protocol: PROTOCOL, job: job.id.clone(), options: job.options, ..Default::default() };
        self.tell(*coordinator, Event::Start { template, work });
    }

    fn strike(&mut self) {
        let coordinator = self.pick(2);
        if self.fault(0.008, "a coordinator died") {
            self.restart(coordinator);
        }
        if self.fault(0.003, "a job was cancelled") {
            self.tell(coordinator, Event::Cancel { job: self.pick(self.tasks.len()).to_string() });
        }
        if self.fault(0.005, "a vacuum began") {
            self.lake().begin_vacuum();
        }
        if let Some((&worker, &coordinator)) = self.workers.iter().nth(self.pick(self.workers.len()))
            && self.fault(0.02, "a worker died")
        {
            self.workers.remove(&worker);
            self.tell(coordinator, Event::Left { worker });
        }
    }

    fn restart(&mut self, coordinator: usize) {
        self.schedulers[coordinator] = Scheduler::new(CONFIG);
        self.workers.retain(|_, own| *own != coordinator);
        for at in 0..self.tasks.len() {
            if self.tasks[at].coordinator != coordinator || self.tasks[at].job.state() != JobState::Running {
                continue;
            }
            if self.tasks[at].commit.take().is_some() {
                self.lake().happened.insert("a coordinator died in a commit");
                self.tasks[at].orphaned_put = true;
            }
            if self.fault(0.3, "a journal was lost") {
                let kept = self.pick(self.tasks[at].journal.len());
                self.tasks[at].journal.truncate(kept);
            }
            self.resume(at);
        }
    }

    fn step(&mut self) {
        self.lake().now_ms += 1;
        match self.pick(10) {
            0 => self.heartbeats(),
            1 => self.lake_step(),
            2..5 if !self.network.is_empty() => self.deliver(),
            _ => self.commit_step(self.pick(self.tasks.len())),
        }
    }

    fn heartbeats(&mut self) {
        for (worker, coordinator) in self.workers.clone() {
            self.tell(coordinator, Event::Heartbeat { worker, leases: Vec::new() });
        }
        for coordinator in 0..2 {
            self.tell(coordinator, Event::Tick);
            if self.workers.values().filter(|own| **own == coordinator).count() < 2 {
                self.next_worker += 1;
                self.workers.insert(self.next_worker, coordinator);
                self.tell(coordinator, Event::Joined { worker: self.next_worker, name: String::new(), slots: 2 });
            }
        }
    }

    fn lake_step(&mut self) {
        let mut lake = self.lake();
        if lake.rng.random_bool(0.3)
            && let Some((version, entry)) = lake.lingering.pop()
            && lake.put(version, &entry)
        {
            lake.happened.insert("a put landed late");
        }
        if let Some(file) = lake.doomed.pop() {
            lake.files.remove(&file);
            lake.happened.insert("a vacuum deleted a file");
        }
    }

    /// Any message may come first, also one from a worker that has been given up.
    fn deliver(&mut self) {
        let at = self.pick(self.network.len());
        let (coordinator, worker, message) = self.network.swap_remove(at);
        if self.fault(0.1, "a message was repeated") {
            self.network.push((coordinator, worker, message.clone()));
        }
        // A stream loses a message only by breaking, and neither end is told.
        if self.fault(0.08, "a message was lost") {
            self.workers.remove(&worker);
            return;
        }
        match message {
            Message::Assign(lease, spec) => {
                let hours = spec.hours.iter().map(|hour| self.prepare(hour)).collect();
                let result = ShardResult { protocol: PROTOCOL, job: spec.job, hours };
                self.network.push((coordinator, worker, Message::Done(lease, result)));
            }
            Message::Done(lease, result) => self.tell(coordinator, Event::Done { worker, lease, result }),
        }
    }

    fn prepare(&self, spec: &HourSpec) -> HourResult {
        let (hour, mut lake): (Hour, _) = (spec.hour.parse().unwrap(), self.lake());
        let result =
            |outcome: Outcome| HourResult { hour: spec.hour.clone(), outcome: outcome.into(), ..Default::default() };
        if hour.number() == MISSING {
            return result(Outcome::Missing);
        }
        if lake.fault(0.03, "an hour failed") {
            return result(Outcome::Failed);
        }
        let prepared = lake.files.iter().rfind(|it| it.hour == hour && it.began_ms() >= spec.not_before).copied();
        let prepared = prepared.filter(|_| lake.rng.random_bool(0.5));
        let attempt = prepared.unwrap_or_else(|| Attempt::new(hour, lake.now_ms.max(spec.not_before)));
        lake.files.insert(attempt);
        let file = DataFile { path: attempt.data_file(), size: 1, stats: r#"{"numRecords":0}"#.into() };
        HourResult { files: vec![file], ..result(Outcome::Prepared) }
    }

    fn commit_step(&mut self, at: usize) {
        let task = &mut self.tasks[at];
        let Some((job, settled)) = task.commit.as_mut().and_then(FutureExt::now_or_never) else { return };
        (task.job, task.commit) = (job, None);
        let happened = match (settled, task.job.state()) {
            (Settled::Again(work), _) => {
                self.schedule(at, work);
                "files were prepared again"
            }
            (Settled::Ended, JobState::Unknown) => {
                task.orphaned_put = true;
                self.resume(at);
                "a job ended as unknown"
            }
            (Settled::Ended, JobState::Failed) => "a job ended as failed",
            (Settled::Ended, _) => "a job succeeded",
        };
        self.lake().happened.insert(happened);
    }

    fn tell(&mut self, coordinator: usize, event: Event) {
        let now = Duration::from_millis(self.lake().now_ms as u64);
        for action in self.schedulers[coordinator].handle(event, now) {
            match action {
                Action::Assign { worker, lease, spec } => {
                    self.network.push((coordinator, worker, Message::Assign(lease, spec)));
                }
                Action::Dismiss { worker } => {
                    self.workers.remove(&worker);
                    self.lake().happened.insert("a worker was dismissed");
                }
                Action::Accept { job, results } => self.tasks[job.parse::<usize>().unwrap()].journal.extend(results),
                Action::End { job, ending, results, .. } => self.end(job.parse().unwrap(), ending, results),
                Action::Revoke { .. } | Action::Warn { .. } => {}
            }
        }
    }

    fn end(&mut self, at: usize, ending: Ending, results: Vec<HourResult>) {
        if ending != Ending::Ready {
            assert_eq!(ending, Ending::Cancelled);
            self.lake().happened.insert("a job ended as cancelled");
            return abandon(&mut self.tasks[at].job, results, JobState::Cancelled, String::new());
        }
        let (mut log, mut job) = (FlakyLog(self.lake.clone()), self.tasks[at].job.clone());
        self.tasks[at].commit = Some(Box::pin(async move {
            let (settled, _) = settle_on(&mut log, &mut job, results).await;
            (job, settled)
        }));
    }
}
