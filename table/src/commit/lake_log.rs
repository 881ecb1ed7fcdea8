//! The commit's view of a real lake.

use std::collections::HashSet;

use futures::{StreamExt, TryStreamExt, stream};
use ghlake_proto::Hour;

use super::{Log, TableState, View};
use crate::log::{self, Entry};
use crate::schema::EVENTS;
use crate::{FAN_OUT, Lake, Result, Snapshot};

/// The id of the `txn` action that a job's entry carries.
pub fn job_txn(job: &str) -> String {
    format!("ghlake.job.{job}")
}

pub struct LakeLog {
    lake: Lake,
    /// The last load.
    snapshot: Option<Snapshot>,
    /// Files that were seen at their sizes. The vacuum cut-off keeps them there.
    present: HashSet<String>,
}

impl LakeLog {
    pub fn new(lake: &Lake) -> LakeLog {
        LakeLog { lake: lake.clone(), snapshot: None, present: HashSet::new() }
    }

    /// Follows a commit that has landed.
    pub async fn checkpoint_if_due(&self) {
        if let Some(snapshot) = &self.snapshot {
            log::checkpoint_if_due(snapshot, self.present.len()).await;
        }
    }
}

impl Log for LakeLog {
    async fn view(&mut self, job: &str) -> Result<View> {
        let snapshot = &*self.snapshot.insert(Snapshot::events(&self.lake).await?);
        if let Some(version) = snapshot.txn(&job_txn(job)).await? {
            return Ok(View::Landed { version: version as u64 });
        }
        snapshot.check_writable()?;
        let (vacuum_cutoff, hours) = futures::try_join!(snapshot.vacuum_cutoff(), snapshot.hours(false))?;
        Ok(View::Open(TableState { version: snapshot.version(), vacuum_cutoff, hours }))
    }

    async fn absent(&mut self, entry: &Entry) -> Result<Vec<Hour>> {
        let unseen: Vec<usize> =
            (0..entry.adds.len()).filter(|&at| !self.present.contains(&entry.adds[at].path)).collect();
        let lake = &self.lake;
        let sizes = stream::iter(unseen).map(|at| async move {
            let file = &entry.adds[at];
            Result::Ok((file, lake.size(&file.location(EVENTS)?).await? == Some(file.size)))
        });
        let (mut sizes, mut absent) = (sizes.buffered(FAN_OUT), Vec::new());
        while let Some((file, present)) = sizes.try_next().await? {
            if present {
                self.present.insert(file.path.clone());
            } else {
                absent.extend(file.hour());
            }
        }
        absent.dedup();
        Ok(absent)
    }

    async fn put(&mut self, version: u64, entry: &Entry) -> Result<bool> {
        entry.put(&self.lake, EVENTS, version).await
    }

    async fn added_by(&mut self, version: u64) -> Result<Option<HashSet<String>>> {
        let written = log::read_entry(&self.lake, EVENTS, version).await?;
        Ok(written.map(|written| written.adds.into_iter().map(|file| file.path).collect()))
    }

    async fn pause(&mut self, round: u32) {
        log::back_off(round).await;
    }

    fn puts_linger(&self) -> bool {
        self.lake.disk().is_none()
    }
}
