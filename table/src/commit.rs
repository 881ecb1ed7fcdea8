//! The commit: a job's prepared hours become one log entry, exactly once.
//!
//! The loop is: load the table, [`decide`], put the entry at the next version if that is free, and
//! start over. Only a fresh load ends it. What a put answers proves nothing: it can land and report an
//! error, or a conflict with itself.

mod decision;
mod lake_log;

use std::collections::{BTreeMap, HashSet};

pub use decision::{Decision, TableState, decide};
use ghlake_proto::Hour;
use ghlake_proto::v1::DataFile;
pub use lake_log::{LakeLog, job_txn};

use crate::log::Entry;
use crate::{Error, Result, crash_point};

/// A commit gives up after this many failed reads and writes. Lost races do not count.
pub(crate) const MAX_FAILURES: u32 = 5;

/// What a job wants in the table.
#[derive(Clone, Debug)]
pub struct Proposal {
    pub job: String,
    /// Whether its hours take the place of loaded ones, or give way to them.
    pub replace: bool,
    pub hours: BTreeMap<Hour, Vec<DataFile>>,
    /// The hours that it did not prepare because the table had them.
    pub skipped: Vec<Hour>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Committed {
    /// The job is in the table since `version`, which added the files `added`.
    Landed { version: u64, added: HashSet<String> },
    /// At `version` the table had all that the job would add.
    Unchanged { version: u64 },
    /// Nothing was written: the files of these hours are gone, or a vacuum may remove them. They must
    /// be prepared again, and later than `not_before`.
    Stale { hours: Vec<Hour>, not_before: i64 },
}

/// The table as one job sees it.
pub enum View {
    Landed { version: u64 },
    Open(TableState),
}

/// All that the commit asks of the lake, so that a simulation can stand in for it.
pub trait Log {
    /// Loads the table afresh.
    fn view(&mut self, job: &str) -> impl Future<Output = Result<View>> + Send;
    /// The hours of which `entry` adds a file that does not exist at its size.
    fn absent(&mut self, entry: &Entry) -> impl Future<Output = Result<Vec<Hour>>> + Send;
    /// As [`Entry::put`].
    fn put(&mut self, version: u64, entry: &Entry) -> impl Future<Output = Result<bool>> + Send;
    /// The files that `version` added, unless its entry has been cleaned up.
    fn added_by(&mut self, version: u64) -> impl Future<Output = Result<Option<HashSet<String>>>> + Send;
    /// Waits before another round.
    fn pause(&mut self, round: u32) -> impl Future<Output = ()> + Send;
    /// Whether a put that has returned an error can still land afterwards.
    fn puts_linger(&self) -> bool;
}

/// Any number of processes may commit the same proposal, at once or in turn: it lands once. After
/// [`Error::Unknown`] it may have landed; after any other error this call has not landed it.
pub async fn commit(log: &mut impl Log, proposal: &Proposal) -> Result<Committed> {
    let mut commit = Commit { proposal, confirmed: None, in_doubt: None };
    let (mut rounds, mut failures) = (0, 0);
    loop {
        match commit.round(log).await {
            Ok(Step::Done(committed)) => return Ok(committed),
            Ok(Step::Written) => continue,
            Ok(Step::Taken) => {}
            Err(error @ Error::Io { .. }) if failures + 1 < MAX_FAILURES => {
                tracing::warn!(job = proposal.job, "{error}; looking whether the commit has landed");
                failures += 1;
            }
            Err(error) => return commit.give_up(log, error).await,
        }
        rounds += 1;
        log.pause(rounds).await;
    }
}

enum Step {
    Done(Committed),
    /// The put succeeded, which the next load should show.
    Written,
    /// The version was taken: by a rival, or by this very put.
    Taken,
}

struct Commit<'a> {
    proposal: &'a Proposal,
    /// The version and files of a put that the store confirmed.
    confirmed: Option<(u64, HashSet<String>)>,
    /// The version of the last put, until a load has shown what became of it.
    in_doubt: Option<u64>,
}

impl Commit<'_> {
    async fn round(&mut self, log: &mut impl Log) -> Result<Step> {
        let state = match self.look(log).await? {
            View::Landed { version } => return self.landed(log, version).await.map(Step::Done),
            View::Open(state) => state,
        };
        let stale = |hours| Ok(Step::Done(Committed::Stale { hours, not_before: state.vacuum_cutoff }));
        let entry = match decide(&state, self.proposal) {
            Decision::Nothing => return Ok(Step::Done(Committed::Unchanged { version: state.version })),
            Decision::Stale(hours) => return stale(hours),
            Decision::Write(entry) => entry,
        };
        // A put in doubt was checked at this same version. Ending as stale could not take it back.
        if self.in_doubt.is_none() {
            let absent = log.absent(&entry).await?;
            if !absent.is_empty() {
                return stale(absent);
            }
        }
        let version = state.version + 1;
        self.in_doubt = Some(version);
        crash_point("before-commit");
        if !log.put(version, &entry).await? {
            return Ok(Step::Taken);
        }
        crash_point("after-commit");
        self.confirmed = Some((version, entry.adds.into_iter().map(|file| file.path).collect()));
        Ok(Step::Written)
    }

    async fn look(&mut self, log: &mut impl Log) -> Result<View> {
        let view = log.view(&self.proposal.job).await?;
        if let View::Open(state) = &view {
            self.in_doubt.take_if(|version| state.version >= *version || !log.puts_linger());
        }
        Ok(view)
    }

    async fn landed(&mut self, log: &mut impl Log, version: u64) -> Result<Committed> {
        self.in_doubt = Some(version);
        let added = match self.confirmed.take_if(|(written, _)| *written == version) {
            Some((_, added)) => Some(added),
            None => log.added_by(version).await?,
        };
        let proposed = || self.proposal.hours.values().flatten().map(|file| file.path.clone()).collect();
        Ok(Committed::Landed { version, added: added.unwrap_or_else(proposed) })
    }

    /// Takes a last look, and tells a commit that has failed from one whose fate is open.
    async fn give_up(&mut self, log: &mut impl Log, error: Error) -> Result<Committed> {
        if let Ok(View::Landed { version }) = self.look(log).await
            && let Ok(landed) = self.landed(log, version).await
        {
            return Ok(landed);
        }
        Err(if self.in_doubt.is_some() { Error::Unknown(error.to_string()) } else { error })
    }
}
