//! Opens a lake's tables by name, and keeps the file lists of the versions that were opened last.

use std::collections::VecDeque;
use std::sync::Arc;

use ghlake_delta::{AsOf, Lake, Snapshot, Stats};
use ghlake_events::table::{files_in_hour_order, load};
use tokio::sync::Mutex;

use crate::error::{Error, Result};
use crate::table::Table;

/// How many versions keep their file lists in memory. The list for the whole archive takes about 150 MB.
const CACHED_VERSIONS: usize = 4;

pub(crate) struct TableCache {
    lake: Lake,
    /// The one that was loaded last comes first.
    recent: Mutex<VecDeque<Arc<Table>>>,
}

impl TableCache {
    pub fn new(lake: Lake) -> TableCache {
        TableCache { lake, recent: Mutex::default() }
    }

    pub fn lake(&self) -> &Lake {
        &self.lake
    }

    /// Loads a version of a table without listing its files.
    pub async fn snapshot(&self, name: &str, as_of: AsOf) -> Result<Snapshot> {
        if !is_valid_name(name) {
            return Err(Error::NotFound(format!("the lake has no table {name:?}")));
        }
        Ok(load(&self.lake, name, as_of).await?)
    }

    /// Loads a version of a table with its files.
    pub async fn open(&self, name: &str, as_of: AsOf) -> Result<Arc<Table>> {
        self.with_files(self.snapshot(name, as_of).await?).await
    }

    /// Like [`TableCache::open`], but returns `None` if the lake has no table of this name.
    #[cfg(feature = "sql")]
    pub async fn open_if_exists(&self, name: &str, as_of: AsOf) -> Result<Option<Arc<Table>>> {
        if !is_valid_name(name) {
            return Ok(None);
        }
        match load(&self.lake, name, as_of).await {
            Err(ghlake_delta::Error::NoSuchTable(_)) => Ok(None),
            loaded => Ok(Some(self.with_files(loaded?).await?)),
        }
    }

    async fn with_files(&self, snapshot: Snapshot) -> Result<Arc<Table>> {
        // The lock is held while the files are listed, so that the readers of one scan list them only once.
        let mut recent = self.recent.lock().await;
        if let Some(table) = recent.iter().find(|table| cache_key(&table.snapshot) == cache_key(&snapshot)) {
            return Ok(table.clone());
        }
        let files = files_in_hour_order(&snapshot, Stats::Include).await?;
        let table = Arc::new(Table::new(snapshot, files));
        recent.push_front(table.clone());
        recent.truncate(CACHED_VERSIONS);
        Ok(table)
    }
}

/// A name from a request must not lead to any folder but one at the top of the lake.
fn is_valid_name(name: &str) -> bool {
    !(name.is_empty() || name.starts_with('.') || name.contains(['/', '\\']) || name.contains(char::is_control))
}

fn cache_key(snapshot: &Snapshot) -> (&str, &str, u64) {
    (snapshot.table(), &snapshot.metadata().id, snapshot.version())
}
