//! A seeded simulation of the real planner, scheduler and transaction loop, on a lake and a network that misbehave.
//!
//! Overlapping jobs, some with different filters, run on two coordinators, while restores, vacuums and derives go
//! through the same loop. In runs of their own, writers race to change a user's table.
//!
//! Messages are lost, late and repeated. Workers, coordinators and commands die at any step. A put can be written and
//! still report an error, or be written long after it has reported one. The tables check every transaction that is
//! written, and at the end every report is compared with the log.

#![allow(clippy::unwrap_used)]

mod cluster;
mod lake;
mod log;
mod maintenance;
mod table;
mod users_table;
mod writers;

use std::collections::BTreeMap;
use std::panic::catch_unwind;

use cluster::Cluster;
use lake::Hidden;

/// `SEED=17 cargo test --test simulation` runs one alone.
#[test]
fn the_guarantees_hold_under_any_faults() {
    if let Ok(seed) = std::env::var("SEED") {
        return drop(Cluster::run(seed.parse().unwrap(), Hidden::Nothing));
    }
    let half = |seeds: std::ops::Range<u64>| {
        let run = |seed| catch_unwind(|| Cluster::run(seed, Hidden::Nothing)).unwrap_or_else(|_| panic!("SEED={seed}"));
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
        "a put was written and reported an error",
        "a put was written and reported a conflict",
        "a put arrived late",
        "a vacuum deleted a file",
        "files were prepared again",
        "a job ended as unknown",
        "a job ended as failed",
        "a job ended as cancelled",
        "a filter was refused at once",
        "a job changed the filter",
        "a restore changed the filter",
        "a restore was committed",
        "a restore ended as unknown",
        "a vacuum was committed",
        "a vacuum ended as unknown",
        "a derive created its table",
        "a derive was committed",
        "a derive had a conflict",
        "a derive ended as unknown",
        "a table was created",
        "a maintenance command failed",
        "a maintenance command was killed",
    ] {
        assert!(happened.get(fault).is_some_and(|count| *count >= 20), "too seldom: {fault}");
    }
}

#[test]
fn changes_to_a_users_table_land_once_and_one_after_the_other() {
    let mut happened = BTreeMap::<_, u32>::new();
    for seed in 0..2000 {
        let faults = catch_unwind(|| writers::run(seed, Hidden::Nothing)).unwrap_or_else(|_| panic!("seed {seed}"));
        faults.into_iter().for_each(|fault| *happened.entry(fault).or_default() += 1);
    }
    for fault in [
        "a write was committed",
        "a write was worked out again",
        "a write ended as unknown",
        "a write was refused after a vacuum",
        "an operation had been committed already",
        "a writer was killed",
        "a put lost a race",
        "a put arrived late",
        "a vacuum deleted a file",
    ] {
        assert!(happened.get(fault).is_some_and(|count| *count >= 20), "too seldom: {fault}");
    }
}

fn first_broken_guarantee(hidden: Hidden) -> String {
    let run = match hidden {
        Hidden::FilesFromWriters | Hidden::PreparedIdsFromWriters => writers::run,
        _ => Cluster::run,
    };
    let panic = (0..5000).find_map(|seed| catch_unwind(|| run(seed, hidden)).err()).unwrap();
    panic.downcast_ref::<String>().cloned().unwrap_or_else(|| panic.downcast_ref::<&str>().unwrap().to_string())
}

#[test]
fn a_write_that_does_not_look_at_other_writes_is_caught() {
    let broken = first_broken_guarantee(Hidden::FilesFromWriters);
    assert!(broken.contains("one change after the other") || broken.contains("was not in the table"), "{broken}");
    assert!(first_broken_guarantee(Hidden::PreparedIdsFromWriters).contains("counts twice"));
}

#[test]
fn a_commit_that_does_not_look_for_overlap_is_caught() {
    assert!(first_broken_guarantee(Hidden::LoadedHours).contains("is in the table twice"));
}

#[test]
fn a_commit_that_does_not_look_at_the_filter_is_caught() {
    assert!(first_broken_guarantee(Hidden::Filter).contains("hours of two filters are mixed"));
}

#[test]
fn a_commit_that_does_not_look_for_itself_is_caught() {
    let broken = first_broken_guarantee(Hidden::CommittedOperations);
    assert!(broken.contains("was committed twice") || broken.contains("but the table says"), "{broken}");
}

#[test]
fn a_restore_or_derive_that_ignores_the_vacuum_cutoff_is_caught() {
    for hidden in [Hidden::VacuumCutoffFromRestore, Hidden::VacuumCutoffFromDerive] {
        let broken = first_broken_guarantee(hidden);
        assert!(broken.contains("a vacuum takes"), "{broken}");
    }
}
