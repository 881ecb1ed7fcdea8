//! Going back to an earlier version, by a new commit.

use std::collections::HashSet;

use futures::{StreamExt, TryStreamExt, stream};

use super::vacuum::replaced_since;
use crate::log::{Entry, transact};
use crate::schema::EVENTS;
use crate::{Error, FAN_OUT, Lake, LiveFile, Result, Snapshot};

/// Gives the events table the rows of `version`. Returns the new version, unless it has them already.
pub async fn restore(lake: &Lake, version: u64) -> Result<Option<u64>> {
    let wanted = Snapshot::at(lake, EVENTS, version).await?.files(true).await?;
    transact(lake, EVENTS, |snapshot| plan(snapshot, version, &wanted)).await
}

async fn plan(snapshot: Snapshot, version: u64, wanted: &[LiveFile]) -> Result<Option<Entry>> {
    let live = snapshot.files(false).await?;
    let (adds, removes) = (without(wanted, &live), without(&live, wanted));
    if adds.is_empty() && removes.is_empty() {
        return Ok(None);
    }
    // That a file exists is not enough: a vacuum that has recorded its cut-off may be about to delete it.
    let cutoff = snapshot.vacuum_cutoff().await?;
    let spared = if cutoff > 0 { Some(replaced_since(&snapshot, cutoff).await?) } else { None };
    let (lake, spared) = (snapshot.lake(), &spared);
    let check = |file: LiveFile| async move {
        let path = file.location(EVENTS)?;
        let vacuumed = spared.as_ref().is_some_and(|spared| !spared.contains(&path));
        if vacuumed || lake.size(&path).await? != Some(file.size) {
            let fate = if vacuumed { "has been given up by a vacuum" } else { "is gone" };
            return Err(Error::Refused(format!("version {version} cannot be restored: its file {path} {fate}")));
        }
        Ok(file)
    };
    let adds = stream::iter(adds).map(check).buffered(FAN_OUT).try_collect().await?;
    let parameters = [("version", version.to_string())].into();
    Ok(Some(Entry { operation: "RESTORE", parameters, adds, removes, ..Default::default() }))
}

fn without(files: &[LiveFile], others: &[LiveFile]) -> Vec<LiveFile> {
    let others: HashSet<&str> = others.iter().map(|file| file.path.as_str()).collect();
    files.iter().filter(|file| !others.contains(file.path.as_str())).cloned().collect()
}
