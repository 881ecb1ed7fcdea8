use ghlake_proto::v1::{DataFile, HourSpec};
use ghlake_proto::{HourRange, PROTOCOL};

use super::*;

/// A scheduler, the leases that it has given out, and the jobs that it has ended.
struct Bench {
    scheduler: Scheduler,
    now: Duration,
    leases: BTreeMap<LeaseId, (WorkerId, ShardSpec)>,
    ended: Vec<(Ending, Vec<HourResult>)>,
}

impl Bench {
    fn new() -> Bench {
        let config = Config { lease: Duration::from_secs(20), straggler: Duration::from_secs(5) };
        Bench { scheduler: Scheduler::new(config), now: Duration::ZERO, leases: BTreeMap::new(), ended: Vec::new() }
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
                Action::End { ending, results, .. } => self.ended.push((ending, results)),
                Action::Warn { .. } | Action::Accept { .. } => {}
            }
        }
    }

    fn start(&mut self, job: &str, hours: usize) {
        let hours = HourRange::parse("2016", None).unwrap().hours().take(hours);
        let todo = hours.map(|hour| HourSpec { hour: hour.to_string(), ..Default::default() }).collect();
        let template = ShardSpec { job: job.into(), ..Default::default() };
        self.send(Event::Start { template, work: Work { todo, done: Vec::new() } });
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
    let mut bench = Bench::new();
    bench.join(1, 2);
    bench.join(2, 2);
    bench.start("a", 6);
    assert_eq!(bench.held(), ["1:a:0", "2:a:1", "1:a:2", "2:a:3"]);
    bench.finish(2, outcome(Outcome::Missing));
    assert_eq!(bench.held(), ["1:a:0", "1:a:2", "2:a:3", "2:a:4"]);
}

#[test]
fn a_late_job_gets_its_share_of_the_slots() {
    let mut bench = Bench::new();
    bench.join(1, 4);
    bench.start("a", 20);
    bench.start("b", 20);
    (1..=4).for_each(|lease| bench.finish(lease, outcome(Outcome::Missing)));
    assert_eq!(bench.held(), ["1:b:0", "1:b:1", "1:a:4", "1:a:5"]);
}

#[test]
fn a_silent_worker_loses_its_shard_and_its_late_result_is_ignored() {
    let mut bench = Bench::new();
    bench.join(1, 1);
    bench.start("a", 1);
    let late = bench.answer(1, outcome(Outcome::Failed));
    bench.wait(19, &[]);
    assert_eq!(bench.held(), ["1:a:0"]);
    bench.wait(1, &[]);
    bench.join(2, 1);
    bench.send(late);
    assert_eq!((bench.held(), bench.ended.len()), (vec!["2:a:0".to_owned()], 0));
    bench.finish(2, outcome(Outcome::Missing));
    assert_eq!(bench.ended[0].1[0].outcome(), Outcome::Missing);
}

#[test]
fn a_shard_that_kills_its_workers_fails_alone() {
    let mut bench = Bench::new();
    bench.start("a", 3);
    for worker in 1..=6 {
        bench.join(worker, 3);
        if bench.held().iter().any(|lease| lease.ends_with(":0")) {
            bench.send(Event::Left { worker });
        }
    }
    while let Some(&lease) = bench.leases.keys().next() {
        bench.finish(lease, outcome(Outcome::Missing));
    }
    let (ending, results) = &bench.ended[0];
    assert_eq!(*ending, Ending::Ready);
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
    let mut bench = Bench::new();
    bench.start("a", 2);
    for worker in 1..=9 {
        bench.join(worker, 1);
        assert_eq!(bench.held(), [format!("{worker}:a:0")]);
        bench.send(Event::Draining { worker });
        if worker < 9 {
            bench.send(Event::Left { worker });
        }
    }
    bench.finish(9, outcome(Outcome::Missing));
    assert!(bench.held().is_empty());
}

#[test]
fn a_straggler_gets_one_second_attempt_and_the_first_result_wins() {
    let mut bench = Bench::new();
    (1..=3).for_each(|worker| bench.join(worker, 2));
    bench.start("a", 1);
    bench.wait(9, &[1, 2, 3]);
    assert_eq!(bench.held(), ["1:a:0"]);
    bench.wait(1, &[1, 2, 3]);
    bench.wait(15, &[1, 2, 3]);
    assert_eq!(bench.held(), ["1:a:0", "2:a:0"]);
    bench.finish(2, outcome(Outcome::Missing));
    assert_eq!((bench.held().len(), bench.ended[0].1.len()), (0, 1));
}

#[test]
fn a_job_fails_only_when_every_worker_is_blocked() {
    let mut bench = Bench::new();
    bench.join(1, 1);
    bench.join(2, 1);
    bench.start("a", 9);
    bench.finish(1, outcome(Outcome::Blocked));
    bench.finish(2, outcome(Outcome::Missing));
    assert_eq!(bench.held(), ["2:a:0"]);
    bench.finish(3, outcome(Outcome::Blocked));
    assert_eq!(bench.ended[0].0, Ending::Blocked("why".into()));
}

#[test]
fn a_result_with_a_path_outside_its_partition_is_refused() {
    let mut bench = Bench::new();
    bench.join(1, 1);
    bench.start("a", 1);
    let path = ghlake_table::layout::Attempt::new("2016-01-01-1".parse().unwrap(), 1).data_file();
    let files = vec![DataFile { path, size: 1, stats: r#"{"numRecords":0}"#.into() }];
    bench.finish(1, HourResult { files, ..outcome(Outcome::Prepared) });
    assert!(matches!(&bench.ended[0].0, Ending::Blocked(cause) if cause.contains("its own partition")));
}

#[test]
fn a_cancel_takes_the_jobs_shards_back() {
    let mut bench = Bench::new();
    bench.join(1, 2);
    bench.start("a", 5);
    bench.start("b", 1);
    bench.send(Event::Cancel { job: "a".into() });
    assert_eq!((bench.held(), &bench.ended[0].0), (vec!["1:b:0".to_owned()], &Ending::Cancelled));
}
