//! A lake in memory that checks what is written to it, and a log on it that fails in every way that S3 can.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::{Arc, Mutex};
use std::task::Poll;

use ghlake_proto::Hour;
use ghlake_table::commit::{Log, TableState, View, job_txn};
use ghlake_table::layout::Attempt;
use ghlake_table::log::Entry;
use ghlake_table::{Error, Result};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

/// What the log hides from the commit, which takes one of its checks out.
#[derive(Clone, Copy, PartialEq)]
pub enum Blindness {
    None,
    ToLoadedHours,
    ToLandedJobs,
}

pub struct Lake {
    pub rng: SmallRng,
    pub faulty: bool,
    pub happened: BTreeSet<&'static str>,
    pub now_ms: i64,
    pub table: TableState,
    /// The version at which each job's `txn` landed.
    pub landed: BTreeMap<String, u64>,
    /// The hours that each job must bring, all at once.
    pub owed: BTreeMap<String, Vec<Hour>>,
    /// The files that exist.
    pub files: BTreeSet<Attempt>,
    added: BTreeMap<u64, HashSet<String>>,
    /// Puts that have reported an error and are still on their way.
    pub lingering: Vec<(u64, Entry)>,
    /// What a vacuum has yet to delete.
    pub doomed: Vec<Attempt>,
    blindness: Blindness,
}

impl Lake {
    pub fn new(seed: u64, blindness: Blindness) -> Lake {
        Lake {
            rng: SmallRng::seed_from_u64(seed),
            faulty: true,
            happened: BTreeSet::new(),
            now_ms: 1,
            table: TableState::default(),
            landed: BTreeMap::new(),
            owed: BTreeMap::new(),
            files: BTreeSet::new(),
            added: BTreeMap::new(),
            lingering: Vec::new(),
            doomed: Vec::new(),
            blindness,
        }
    }

    pub fn fault(&mut self, chance: f64, what: &'static str) -> bool {
        let strikes = self.faulty && self.rng.random_bool(chance);
        self.happened.extend(strikes.then_some(what));
        strikes
    }

    pub fn view(&self, job: &str) -> View {
        match self.landed.get(&job_txn(job)).filter(|_| self.blindness != Blindness::ToLandedJobs) {
            Some(&version) => View::Landed { version },
            None if self.blindness == Blindness::ToLoadedHours => {
                View::Open(TableState { hours: BTreeMap::new(), ..self.table })
            }
            None => View::Open(self.table.clone()),
        }
    }

    /// Put-if-absent, and the promise as any reader of the new version sees it.
    pub fn put(&mut self, version: u64, entry: &Entry) -> bool {
        if version != self.table.version + 1 {
            return false;
        }
        self.table.version = version;
        for file in &entry.removes {
            let live = self.table.hours.remove(&file.hour().unwrap());
            assert_eq!(live, Some(vec![file.clone()]), "a file was removed that was not live");
            assert!(entry.adds.iter().any(|add| add.hour() == file.hour()), "an hour was lost");
        }
        for file in &entry.adds {
            let (hour, attempt) = (file.hour().unwrap(), file.attempt().unwrap());
            assert!(self.table.hours.insert(hour, vec![file.clone()]).is_none(), "{hour} is in the table twice");
            assert!(self.files.contains(&attempt) && !self.doomed.contains(&attempt), "{hour} has no file");
        }
        let (txn, _) = &entry.txns[0];
        assert!(self.landed.insert(txn.clone(), version).is_none(), "{txn} has landed twice");
        assert!(self.owed[txn].iter().all(|hour| self.table.hours.contains_key(hour)), "{txn} has landed in part");
        self.added.insert(version, entry.adds.iter().map(|file| file.path.clone()).collect());
        true
    }

    /// A vacuum with no retention, which spares no running job.
    pub fn begin_vacuum(&mut self) {
        self.table.version += 1;
        self.table.vacuum_cutoff = self.now_ms;
        let live: Vec<Attempt> = self.table.hours.values().flatten().filter_map(|file| file.attempt()).collect();
        self.doomed.extend(self.files.iter().filter(|it| it.began_ms() < self.now_ms && !live.contains(it)));
    }
}

pub struct FlakyLog(pub Arc<Mutex<Lake>>);

impl FlakyLog {
    /// Anything may happen between a request and its effect, and between that and its answer.
    async fn request<T>(&self, effect: impl FnOnce(&mut Lake) -> Result<T>) -> Result<T> {
        step().await;
        let answer = effect(&mut self.0.lock().unwrap());
        step().await;
        answer
    }

    async fn read<T>(&self, read: impl FnOnce(&Lake) -> T) -> Result<T> {
        self.request(|lake| if lake.fault(0.2, "a read failed") { Err(broken()) } else { Ok(read(lake)) }).await
    }
}

impl Log for FlakyLog {
    async fn view(&mut self, job: &str) -> Result<View> {
        self.read(|lake| lake.view(job)).await
    }

    async fn absent(&mut self, entry: &Entry) -> Result<Vec<Hour>> {
        let attempts = entry.adds.iter().filter_map(|file| file.attempt());
        self.read(|lake| attempts.filter(|it| !lake.files.contains(it)).map(|it| it.hour).collect()).await
    }

    async fn put(&mut self, version: u64, entry: &Entry) -> Result<bool> {
        self.request(|lake| {
            if lake.fault(0.15, "a put was lost") {
                Err(broken())
            } else if lake.fault(0.25, "a put lingered") {
                lake.lingering.push((version, entry.clone()));
                Err(broken())
            } else if !lake.put(version, entry) {
                lake.happened.insert("a put lost a race");
                Ok(false)
            } else if lake.fault(0.25, "a put landed and failed") {
                Err(broken())
            } else {
                Ok(!lake.fault(0.25, "a put landed and saw a conflict"))
            }
        })
        .await
    }

    async fn added_by(&mut self, version: u64) -> Result<Option<HashSet<String>>> {
        self.read(|lake| lake.added.get(&version).cloned()).await
    }

    async fn pause(&mut self, _: u32) {}

    fn puts_linger(&self) -> bool {
        true
    }
}

fn broken() -> Error {
    Error::Io { action: "reach the lake".into(), cause: "it is simulated".into() }
}

/// Hands control back to the simulation once.
async fn step() {
    let mut waited = false;
    std::future::poll_fn(|_| if std::mem::replace(&mut waited, true) { Poll::Ready(()) } else { Poll::Pending }).await
}
