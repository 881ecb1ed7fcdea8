use ghlake_proto::v1::{DataFile, HourResult, HourSpec, ShardSpec};
use ghlake_proto::{HourRange, PROTOCOL};

use super::*;
use crate::plan::Work;

/// A scheduler, the leases that it has given out, and the jobs that it has ended.
struct Harness {
    scheduler: Scheduler,
    now: Duration,
    leases: BTreeMap<LeaseId, (WorkerId, ShardSpec)>,
    ended: Vec<(EndReason, Vec<HourResult>)>,
}

impl Harness {
    fn new() -> Harness {
        let config = SchedulerConfig { lease: Duration::from_secs(20), straggler: Duration::from_secs(5) };
        Harness { scheduler: Scheduler::new(config), now: Duration::ZERO, leases: BTreeMap::new(), ended: Vec::new() }
    }

    fn send(&mut self, event: Event) {
        if let Event::Left { worker } = event {
            self.leases.retain(|_, (holder, _)| *holder != worker);
        }
        for action in self.scheduler.handle(event, self.now) {
            match action {
                Action::Assign { worker, lease, spec } => drop(self.leases.insert(lease, (worker, spec))),
                Action::Revoke { lease, .. } => drop(self.leases.remove(&lease)),
                Action::Dismiss { worker } => self.leases.retain(|_, (holder, _)| *holder != worker),
                Action::End { reason, results, .. } => self.ended.push((reason, results)),
                Action::Warn { .. } | Action::Accept { .. } => {}
            }
        }
    }

    fn start(&mut self, job: &str, hours: usize) {
        let hours = HourRange::parse("2016", None).unwrap().hours().take(hours);
        let pending = hours.map(|hour| HourSpec { hour: hour.to_string(), ..Default::default() }).collect();
        let template = ShardSpec { job: job.into(), ..Default::default() };
        self.send(Event::Start { template: template.into(), work: Work { pending, done: Vec::new() } });
    }

    fn join(&mut self, worker: WorkerId, slots: usize) {
        self.send(Event::Joined { worker, name: format!("w{worker}"), slots });
    }

    fn answer(&self, lease: LeaseId, result: HourResult) -> Event {
        let (worker, spec) = &self.leases[&lease];
        let hours = vec![HourResult { hour: spec.hours[0].hour.clone(), ..result }];
        Event::Done { worker: *worker, lease, result: ShardResult { protocol: PROTOCOL, job: spec.job.clone(), hours } }
    }

    fn finish(&mut self, lease: LeaseId, result: HourResult) {
        let done = self.answer(lease, result);
        self.leases.remove(&lease);
        self.send(done);
    }

    fn wait(&mut self, seconds: u64, alive: &[WorkerId]) {
        self.now += Duration::from_secs(seconds);
        alive.iter().for_each(|&worker| self.send(Event::Heartbeat { worker, leases: Vec::new() }));
        self.send(Event::Tick);
    }

    /// Each lease as `worker:job:hour of the day`.
    fn held(&self) -> Vec<String> {
        let hour = |spec: &ShardSpec| spec.hours[0].hour.rsplit('-').next().unwrap().to_owned();
        self.leases.values().map(|(worker, spec)| format!("{worker}:{}:{}", spec.job, hour(spec))).collect()
    }
}

fn outcome(outcome: Outcome) -> HourResult {
    HourResult { outcome: outcome.into(), error: "why".into(), ..Default::default() }
}

#[test]
fn shards_go_out_oldest_first_and_spread_over_the_workers() {
    let mut harness = Harness::new();
    harness.join(1, 2);
    harness.join(2, 2);
    harness.start("a", 6);
    assert_eq!(harness.held(), ["1:a:0", "2:a:1", "1:a:2", "2:a:3"]);
    harness.finish(2, outcome(Outcome::Missing));
    assert_eq!(harness.held(), ["1:a:0", "1:a:2", "2:a:3", "2:a:4"]);
}

#[test]
fn a_late_job_gets_its_share_of_the_slots() {
    let mut harness = Harness::new();
    harness.join(1, 4);
    harness.start("a", 20);
    harness.start("b", 20);
    (1..=4).for_each(|lease| harness.finish(lease, outcome(Outcome::Missing)));
    assert_eq!(harness.held(), ["1:b:0", "1:b:1", "1:a:4", "1:a:5"]);
}

#[test]
fn a_silent_worker_loses_its_shard_and_its_late_result_is_ignored() {
    let mut harness = Harness::new();
    harness.join(1, 1);
    harness.start("a", 1);
    let late = harness.answer(1, outcome(Outcome::Failed));
    harness.wait(19, &[]);
    assert_eq!(harness.held(), ["1:a:0"]);
    harness.wait(1, &[]);
    harness.join(2, 1);
    harness.send(late);
    assert_eq!((harness.held(), harness.ended.len()), (vec!["2:a:0".to_owned()], 0));
    harness.finish(2, outcome(Outcome::Missing));
    assert_eq!(harness.ended[0].1[0].outcome(), Outcome::Missing);
}

#[test]
fn a_shard_that_kills_its_workers_fails_alone() {
    let mut harness = Harness::new();
    harness.start("a", 3);
    for worker in 1..=6 {
        harness.join(worker, 3);
        if harness.held().iter().any(|lease| lease.ends_with(":0")) {
            harness.send(Event::Left { worker });
        }
    }
    while let Some(&lease) = harness.leases.keys().next() {
        harness.finish(lease, outcome(Outcome::Missing));
    }
    let (reason, results) = &harness.ended[0];
    assert_eq!(*reason, EndReason::Complete);
    assert_eq!(
        results.iter().map(HourResult::outcome).collect::<Vec<_>>(),
        [Outcome::Failed, Outcome::Missing, Outcome::Missing]
    );
    assert!(
        results[0].error.starts_with("the shard lost 5 workers: worker w1 went away; worker w2"),
        "{}",
        results[0].error
    );
}

#[test]
fn a_draining_worker_gets_nothing_new_and_costs_its_shards_nothing() {
    let mut harness = Harness::new();
    harness.start("a", 2);
    for worker in 1..=9 {
        harness.join(worker, 1);
        assert_eq!(harness.held(), [format!("{worker}:a:0")]);
        harness.send(Event::Draining { worker });
        if worker < 9 {
            harness.send(Event::Left { worker });
        }
    }
    harness.finish(9, outcome(Outcome::Missing));
    assert!(harness.held().is_empty());
}

#[test]
fn a_straggler_gets_one_second_attempt_and_the_first_result_wins() {
    let mut harness = Harness::new();
    (1..=3).for_each(|worker| harness.join(worker, 2));
    harness.start("a", 1);
    harness.wait(9, &[1, 2, 3]);
    assert_eq!(harness.held(), ["1:a:0"]);
    harness.wait(1, &[1, 2, 3]);
    harness.wait(15, &[1, 2, 3]);
    assert_eq!(harness.held(), ["1:a:0", "2:a:0"]);
    harness.finish(2, outcome(Outcome::Missing));
    assert_eq!((harness.held().len(), harness.ended[0].1.len()), (0, 1));
}

#[test]
fn a_job_fails_only_when_every_worker_is_blocked() {
    let mut harness = Harness::new();
    harness.join(1, 1);
    harness.join(2, 1);
    harness.start("a", 9);
    harness.finish(1, outcome(Outcome::Blocked));
    harness.finish(2, outcome(Outcome::Missing));
    assert_eq!(harness.held(), ["2:a:0"]);
    harness.finish(3, outcome(Outcome::Blocked));
    assert_eq!(harness.ended[0].0, EndReason::Blocked("why".into()));
}

#[test]
fn a_result_with_a_path_outside_its_partition_is_refused() {
    let mut harness = Harness::new();
    harness.join(1, 1);
    harness.start("a", 1);
    let path = ghlake_events::paths::Attempt::new("2016-01-01-1".parse().unwrap(), 1).data_file();
    let files = vec![DataFile { path, size: 1, stats: r#"{"numRecords":0}"#.into() }];
    harness.finish(1, HourResult { files, ..outcome(Outcome::Prepared) });
    assert!(matches!(&harness.ended[0].0, EndReason::Blocked(cause) if cause.contains("its own partition")));
}

#[test]
fn a_cancel_takes_the_jobs_shards_back() {
    let mut harness = Harness::new();
    harness.join(1, 2);
    harness.start("a", 5);
    harness.start("b", 1);
    harness.send(Event::Cancel { job: "a".into() });
    assert_eq!((harness.held(), &harness.ended[0].0), (vec!["1:b:0".to_owned()], &EndReason::Cancelled));
}
