//! A seeded simulation of the real planner, scheduler and commit, on a lake and a network that misbehave.
//!
//! Rival jobs run on two coordinators. Messages are lost, late and repeated; workers and coordinators die
//! at any step; puts land and report an error, or land long after it; a vacuum runs beside it all. The
//! table checks every entry that lands, and the reports are held against the table at the end.

#![allow(clippy::unwrap_used)]

mod cluster;
mod lake;

use std::collections::BTreeMap;
use std::panic::catch_unwind;

use cluster::Cluster;
use lake::Blindness;

/// `SEED=17 cargo test --test simulation` runs one alone.
#[test]
fn the_promise_holds_under_any_faults() {
    if let Ok(seed) = std::env::var("SEED") {
        return drop(Cluster::run(seed.parse().unwrap(), Blindness::None));
    }
    let half = |seeds: std::ops::Range<u64>| {
        let run = |seed| catch_unwind(|| Cluster::run(seed, Blindness::None)).unwrap_or_else(|_| panic!("SEED={seed}"));
        std::thread::spawn(move || seeds.flat_map(run).collect::<Vec<_>>())
    };
    let mut happened = BTreeMap::<_, u32>::new();
    for fault in [half(0..5000), half(5000..10_000)].into_iter().flat_map(|half| half.join().unwrap()) {
        *happened.entry(fault).or_default() += 1;
    }
    println!("{happened:#?}");
    for fault in [
        "a message was lost",
        "a message was repeated",
        "a worker died",
        "a worker was dismissed",
        "a coordinator died",
        "a coordinator died in a commit",
        "a journal was lost",
        "a read failed",
        "a put lost a race",
        "a put landed and failed",
        "a put landed and saw a conflict",
        "a put landed late",
        "a vacuum deleted a file",
        "files were prepared again",
        "a job ended as unknown",
        "a job ended as failed",
        "a job ended as cancelled",
    ] {
        assert!(happened.get(fault).is_some_and(|count| *count >= 20), "too seldom: {fault}");
    }
}

fn first_broken_promise(blindness: Blindness) -> String {
    let panic = (0..500).find_map(|seed| catch_unwind(|| Cluster::run(seed, blindness)).err()).unwrap();
    panic.downcast_ref::<String>().cloned().unwrap()
}

#[test]
fn a_commit_that_does_not_look_for_overlap_is_caught() {
    assert!(first_broken_promise(Blindness::ToLoadedHours).contains("is in the table twice"));
}

#[test]
fn a_commit_that_does_not_look_for_itself_is_caught() {
    let broken = first_broken_promise(Blindness::ToLandedJobs);
    assert!(broken.contains("has landed twice") || broken.contains("but the table says"), "{broken}");
}
