//! What every commit to the events table carries in addition to its own change.
//!
//! It records which attempts another engine has rewritten (see [`crate::contents`]). If the table does not yet declare
//! which columns have statistics, it also adds that property.

use std::collections::{BTreeMap, BTreeSet};

use ghlake_delta::commit::{Decision, Operation};
use ghlake_delta::properties::STATISTICS_COLUMNS;
use ghlake_delta::{AddFile, Metadata, Result, Snapshot, Stats, Transaction};
use ghlake_proto::Hour;

use crate::contents::{Contents, EXAMINED_APP_ID, REWRITTEN_APP_ID_PREFIX};
use crate::file_statistics::declared_statistics_columns;
use crate::paths::Attempt;
use crate::table::EventsFile;

#[derive(Clone, Debug, Default)]
pub struct Bookkeeping {
    next_version: u64,
    recorded_attempts: BTreeMap<Attempt, bool>,
    rewritten_attempts: BTreeSet<Attempt>,
    /// The table's metadata with the property added, if it lacks it.
    repaired_metadata: Option<Metadata>,
}

impl Bookkeeping {
    pub(crate) fn new(snapshot: &Snapshot, contents: &Contents) -> Bookkeeping {
        let repaired_metadata = snapshot.metadata().property(STATISTICS_COLUMNS).is_none().then(|| {
            let mut metadata = snapshot.metadata().clone();
            metadata.properties.insert(STATISTICS_COLUMNS.into(), declared_statistics_columns().join(","));
            metadata
        });
        Bookkeeping {
            next_version: snapshot.version() + 1,
            recorded_attempts: contents.recorded_attempts.clone(),
            rewritten_attempts: contents.rewritten_attempts(),
            repaired_metadata,
        }
    }

    /// The same bookkeeping, with more attempts whose rows are in another engine's files.
    pub(crate) fn with_rewritten(&self, attempts: Vec<Attempt>) -> Bookkeeping {
        let mut bookkeeping = self.clone();
        bookkeeping.rewritten_attempts.extend(attempts);
        bookkeeping
    }

    pub(crate) fn add_to(&self, transaction: &mut Transaction) {
        let reloaded_hours: BTreeSet<Hour> =
            transaction.adds.iter().filter_map(AddFile::attempt).map(|attempt| attempt.hour).collect();
        let is_rewritten =
            |attempt: &Attempt| self.rewritten_attempts.contains(attempt) && !reloaded_hours.contains(&attempt.hour);
        for attempt in self.rewritten_attempts.iter().chain(self.recorded_attempts.keys()) {
            if self.recorded_attempts.get(attempt) != Some(&is_rewritten(attempt)) {
                let number = if is_rewritten(attempt) { self.next_version as i64 } else { 0 };
                transaction.app_transactions.insert(format!("{REWRITTEN_APP_ID_PREFIX}{}", attempt.name()), number);
            }
        }
        transaction.app_transactions.insert(EXAMINED_APP_ID.into(), self.next_version as i64);
        transaction.metadata = self.repaired_metadata.clone();
    }
}

/// Adds the bookkeeping to an operation that knows nothing about hours.
pub(crate) struct WithBookkeeping<O> {
    pub operation: O,
    /// For a restore: the version that it restores, and that version's rewritten attempts, which replace the current ones.
    pub restored: Option<(u64, BTreeSet<Attempt>)>,
}

impl<O: Operation> Operation for WithBookkeeping<O> {
    type State = (O::State, Bookkeeping);
    type Conflict = O::Conflict;

    fn app_id(&self) -> &str {
        self.operation.app_id()
    }

    async fn read(&self, snapshot: &Snapshot) -> Result<Self::State> {
        let bookkeeping = Bookkeeping::new(snapshot, &Contents::read(snapshot, Stats::Skip).await?);
        Ok((self.operation.read(snapshot).await?, bookkeeping))
    }

    fn decide(&self, (state, bookkeeping): &Self::State) -> Decision<O::Conflict> {
        let mut decision = self.operation.decide(state);
        let mut bookkeeping = bookkeeping.clone();
        if let Some((version, attempts)) = &self.restored
            && *attempts != bookkeeping.rewritten_attempts
        {
            bookkeeping.rewritten_attempts = attempts.clone();
            // Two versions can have the same files, and still differ in an hour whose rows were all deleted.
            if matches!(decision, Decision::Unchanged) {
                let parameters = [("version", version.to_string())].into();
                decision = Decision::Commit(Transaction { parameters, ..Transaction::new("RESTORE") }.into());
            }
        }
        if let Decision::Commit(transaction) = &mut decision {
            bookkeeping.add_to(transaction);
        }
        decision
    }

    fn on_missing_files(&self, (state, _): &Self::State, missing: Vec<AddFile>) -> O::Conflict {
        self.operation.on_missing_files(state, missing)
    }
}
