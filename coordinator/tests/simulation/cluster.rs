//! Coordinators, workers and the messages between them, moved one random step at a time.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use ghlake_coordinator::finalize::{Finalized, abort, finalize_on};
use ghlake_coordinator::plan::{Work, plan};
use ghlake_coordinator::scheduler::{Action, EndReason, Event, LeaseId, Scheduler, SchedulerConfig, WorkerId};
use ghlake_delta::commit::Loaded;
use ghlake_events::filter;
use ghlake_events::ingest::{Ingest, job_app_id};
use ghlake_events::paths::Attempt;
use ghlake_events::results::protocol_for;
use ghlake_proto::v1::{
    DataFile, FilterSummary, HourResult, HourSpec, Job, JobState, Options, Outcome, ShardResult, ShardSpec,
};
use ghlake_proto::{Hour, HourRange};

use crate::lake::{Hidden, Lake, TableName};
use crate::log::{FaultyLog, load};
use crate::maintenance::Maintenance;

const CONFIG: SchedulerConfig =
    SchedulerConfig { lease: Duration::from_millis(60), straggler: Duration::from_millis(40) };
const FAULTY_STEPS: u32 = 300;
/// The source lacks this hour of the day.
const MISSING_HOUR: u32 = 3;

struct Task {
    job: Job,
    coordinator: usize,
    journal: Vec<HourResult>,
    commit: Option<BoxFuture<'static, (Job, Finalized)>>,
    /// A put of a coordinator that has died may still be written, without its successor knowing of it.
    may_commit_unnoticed: bool,
}

#[derive(Clone)]
enum Message {
    Assign(LeaseId, ShardSpec),
    Done(LeaseId, ShardResult),
}

pub struct Cluster {
    lake: Arc<Mutex<Lake>>,
    maintenance: Maintenance,
    schedulers: [Scheduler; 2],
    tasks: Vec<Task>,
    /// The living workers, each with its coordinator.
    workers: BTreeMap<WorkerId, usize>,
    next_worker: WorkerId,
    network: Vec<(usize, WorkerId, Message)>,
}

impl Cluster {
    /// Runs one seed, and panics if a guarantee is broken. Returns the kinds of fault that happened.
    pub fn run(seed: u64, hidden: Hidden) -> BTreeSet<&'static str> {
        let lake = Arc::new(Lake::new(seed, hidden).into());
        let mut cluster = Cluster {
            maintenance: Maintenance::new(&lake),
            lake,
            schedulers: [CONFIG; 2].map(Scheduler::new),
            tasks: Vec::new(),
            workers: BTreeMap::new(),
            next_worker: 0,
            network: Vec::new(),
        };
        // A commit that cannot see the loaded hours would mix filters too, before it doubles an hour.
        let has_filters = seed.is_multiple_of(3) && hidden != Hidden::LoadedHours;
        for step in 0..FAULTY_STEPS {
            if cluster.tasks.len() < 4 && (step == 0 || cluster.pick(25) == 0) {
                let (first, more) = (cluster.pick(5), cluster.pick(3));
                let hour = |number| format!("2016-01-01-{number}").parse().unwrap();
                let (overwrite, shard_hours) = (cluster.pick(3) == 0, Some(1 + cluster.pick(2) as u32));
                let range = HourRange::new(hour(first), hour(first + more)).unwrap();
                // Most jobs ask for one of two filters, or for none.
                let filter_id = ["", "a", "b"].get(cluster.pick(4)).filter(|_| has_filters);
                cluster.submit(range, Options { overwrite, shard_hours, ..Default::default() }, filter_id.copied());
            }
            cluster.inject_faults();
            cluster.step();
        }
        cluster.lake().faults_enabled = false;
        cluster.finish();
        // Running the same command again finishes the work.
        let unfinished = cluster.tasks.iter().map(|task| task.job.clone()).filter(|job| cluster.needs_rerun(job));
        for job in unfinished.collect::<Vec<_>>() {
            cluster.submit(job.range().unwrap(), job.options.unwrap(), None);
        }
        cluster.finish();
        cluster.check_reports();
        std::mem::take(&mut cluster.lake().happened)
    }

    fn lake(&self) -> MutexGuard<'_, Lake> {
        self.lake.lock().unwrap()
    }

    fn pick(&self, below: usize) -> usize {
        self.lake().pick(below)
    }

    fn fault(&self, chance: f64, what: &'static str) -> bool {
        self.lake().fault(chance, what)
    }

    fn finish(&mut self) {
        for _ in 0..20_000 {
            let jobs_ended = self.tasks.iter().all(|task| task.job.state() != JobState::Running);
            if jobs_ended && self.maintenance.is_idle() && self.lake().late_puts.is_empty() {
                return;
            }
            self.step();
        }
        panic!("the jobs never end");
    }

    fn check_reports(&self) {
        self.maintenance.check_reports();
        let lake = self.lake();
        let loaded = lake.loaded_hours();
        for Task { job, may_commit_unnoticed, .. } in &self.tasks {
            let actual = lake.events.committed_version(&job_app_id(&job.id));
            let reported = job.version.filter(|_| job.state() == JobState::Committed);
            let excused = *may_commit_unnoticed && !job.state().is_success();
            assert!(excused || reported == actual, "{:?} at {reported:?}, but the table says {actual:?}", job.state());
            for hour in &lake.required_hours[&job_app_id(&job.id)] {
                assert!(lake.events.stored_files.contains_key(&loaded[hour][0].path), "{hour} has lost its file");
            }
        }
    }

    /// Whether a user would run the job again: because it did not succeed, or because a restore has undone it.
    fn needs_rerun(&self, job: &Job) -> bool {
        let lake = self.lake();
        let loaded = lake.loaded_hours();
        let is_undone = |hour: &Hour| lake.hours_removed_by_restore.contains(hour) && !loaded.contains_key(hour);
        !job.state().is_success() || lake.required_hours[&job_app_id(&job.id)].iter().any(is_undone)
    }

    /// `filter_id` is that of the filter that the job asks for. An empty one asks for no filter.
    fn submit(&mut self, range: HourRange, options: Options, filter_id: Option<&str>) {
        let (id, state) = (self.tasks.len().to_string(), JobState::Running.into());
        let mut job = Job { id, state, hours: Some(range.into()), options: Some(options), ..Default::default() };
        job.filter =
            filter_id.filter(|id| !id.is_empty()).map(|id| FilterSummary { id: id.into(), description: id.into() });
        job.filter_requested = filter_id.is_some();
        let table = load(&mut self.lake(), TableName::Events, &Ingest::new(&job.id));
        let Loaded::Pending { state, .. } = table else { panic!("a new job is committed already") };
        if ghlake_coordinator::filter::resolve(&mut job, &state.contents).is_err() {
            self.lake().happened.insert("a filter was refused at once");
            return;
        }
        self.lake()
            .required_hours
            .insert(job_app_id(&job.id), range.hours().filter(|hour| hour.number() != MISSING_HOUR).collect());
        self.tasks.push(Task {
            job,
            coordinator: self.pick(2),
            journal: Vec::new(),
            commit: None,
            may_commit_unnoticed: false,
        });
        self.resume(self.tasks.len() - 1);
    }

    fn resume(&mut self, index: usize) {
        let table = load(&mut self.lake(), TableName::Events, &Ingest::new(&index.to_string()));
        let task = &mut self.tasks[index];
        task.job.set_state(JobState::Running);
        let work = plan(&mut task.job, &table, task.journal.clone()).unwrap();
        self.schedule(index, work);
    }

    fn schedule(&mut self, index: usize, work: Work) {
        let Task { job, coordinator, .. } = &self.tasks[index];
        let filter_id = filter::id_of(&job.filter).to_owned();
        let template = ShardSpec {
            protocol: protocol_for(&filter_id),
            filter_id,
            job: job.id.clone(),
            options: job.options,
            ..Default::default()
        };
        self.send_event(*coordinator, Event::Start { template: template.into(), work });
    }

    fn inject_faults(&mut self) {
        let coordinator = self.pick(2);
        if self.fault(0.008, "a coordinator died") {
            self.restart(coordinator);
        }
        if self.fault(0.003, "a job was cancelled") {
            self.send_event(coordinator, Event::Cancel { job: self.pick(self.tasks.len()).to_string() });
        }
        self.maintenance.inject_faults();
        if let Some((&worker, &coordinator)) = self.workers.iter().nth(self.pick(self.workers.len()))
            && self.fault(0.02, "a worker died")
        {
            self.workers.remove(&worker);
            self.send_event(coordinator, Event::Left { worker });
        }
    }

    fn restart(&mut self, coordinator: usize) {
        self.schedulers[coordinator] = Scheduler::new(CONFIG);
        self.workers.retain(|_, own| *own != coordinator);
        for index in 0..self.tasks.len() {
            if self.tasks[index].coordinator != coordinator || self.tasks[index].job.state() != JobState::Running {
                continue;
            }
            if self.tasks[index].commit.take().is_some() {
                self.lake().happened.insert("a coordinator died in a commit");
                self.tasks[index].may_commit_unnoticed = true;
            }
            if self.fault(0.3, "a journal was lost") {
                let kept = self.pick(self.tasks[index].journal.len());
                self.tasks[index].journal.truncate(kept);
            }
            self.resume(index);
        }
    }

    fn step(&mut self) {
        self.lake().now_ms += 1;
        if self.pick(2) == 0 {
            self.maintenance.step();
        }
        match self.pick(10) {
            0 => self.heartbeats(),
            1 => self.lake().step(),
            2..5 if !self.network.is_empty() => self.deliver(),
            _ => self.commit_step(self.pick(self.tasks.len())),
        }
    }

    fn heartbeats(&mut self) {
        for (worker, coordinator) in self.workers.clone() {
            self.send_event(coordinator, Event::Heartbeat { worker, leases: Vec::new() });
        }
        for coordinator in 0..2 {
            self.send_event(coordinator, Event::Tick);
            if self.workers.values().filter(|own| **own == coordinator).count() < 2 {
                self.next_worker += 1;
                self.workers.insert(self.next_worker, coordinator);
                self.send_event(coordinator, Event::Joined { worker: self.next_worker, name: String::new(), slots: 2 });
            }
        }
    }

    /// Messages arrive in any order, even from a worker that has been dismissed.
    fn deliver(&mut self) {
        let index = self.pick(self.network.len());
        let (coordinator, worker, message) = self.network.swap_remove(index);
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
                let hours = spec.hours.iter().map(|hour| self.prepare(hour, &spec.filter_id)).collect();
                let result = ShardResult { protocol: spec.protocol, job: spec.job, hours };
                self.network.push((coordinator, worker, Message::Done(lease, result)));
            }
            Message::Done(lease, result) => self.send_event(coordinator, Event::Done { worker, lease, result }),
        }
    }

    fn prepare(&self, spec: &HourSpec, filter_id: &str) -> HourResult {
        let (hour, mut lake): (Hour, _) = (spec.hour.parse().unwrap(), self.lake());
        let result =
            |outcome: Outcome| HourResult { hour: spec.hour.clone(), outcome: outcome.into(), ..Default::default() };
        if hour.number() == MISSING_HOUR {
            return result(Outcome::Missing);
        }
        if lake.fault(0.03, "an hour failed") {
            return result(Outcome::Failed);
        }
        // A worker may reuse the newest attempt that is recent enough, and has the same filter.
        let stored = lake.events.stored_files.iter().filter(|(_, started_ms)| **started_ms >= spec.not_before);
        let stored = stored.filter(|(path, _)| lake.file_filters[*path] == filter_id);
        let reusable =
            stored.filter_map(|(path, _)| Attempt::from_data_file(path)).rfind(|attempt| attempt.hour == hour);
        let reused = reusable.filter(|_| lake.pick(2) == 0);
        let attempt = reused.unwrap_or_else(|| Attempt::new(hour, lake.now_ms.max(spec.not_before)));
        lake.events.stored_files.insert(attempt.data_file(), attempt.started_ms());
        lake.file_filters.insert(attempt.data_file(), filter_id.into());
        let file = DataFile { path: attempt.data_file(), size: 1, stats: r#"{"numRecords":0}"#.into() };
        HourResult { files: vec![file], filter_id: filter_id.into(), ..result(Outcome::Prepared) }
    }

    fn commit_step(&mut self, index: usize) {
        let task = &mut self.tasks[index];
        let Some((job, finalized)) = task.commit.as_mut().and_then(FutureExt::now_or_never) else { return };
        (task.job, task.commit) = (job, None);
        let happened = match (finalized, task.job.state()) {
            (Finalized::PrepareAgain(work), _) => {
                self.schedule(index, work);
                "files were prepared again"
            }
            (Finalized::Ended, JobState::Unknown) => {
                task.may_commit_unnoticed = true;
                self.resume(index);
                "a job ended as unknown"
            }
            (Finalized::Ended, JobState::Failed) => "a job ended as failed",
            (Finalized::Ended, _) => "a job succeeded",
        };
        self.lake().happened.insert(happened);
    }

    fn send_event(&mut self, coordinator: usize, event: Event) {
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
                Action::End { job, reason, results, .. } => self.end(job.parse().unwrap(), reason, results),
                Action::Revoke { .. } | Action::Warn { .. } => {}
            }
        }
    }

    fn end(&mut self, index: usize, reason: EndReason, results: Vec<HourResult>) {
        if reason != EndReason::Complete {
            assert_eq!(reason, EndReason::Cancelled);
            self.lake().happened.insert("a job ended as cancelled");
            return abort(&mut self.tasks[index].job, results, JobState::Cancelled, String::new());
        }
        let (mut log, mut job) = (FaultyLog::new(&self.lake, TableName::Events), self.tasks[index].job.clone());
        self.tasks[index].commit = Some(Box::pin(async move {
            let (finalized, _) = finalize_on(&mut log, &mut job, results).await;
            (job, finalized)
        }));
    }
}
