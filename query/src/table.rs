//! One version of a table with its files, and the pieces that reading it is split into.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use ghlake_table::{Lake, LiveFile, Snapshot};
use tokio::sync::Mutex;

use crate::error::{Error, Result};

/// How many versions keep their file lists in memory. The whole archive's list is about 150 MB.
const CACHED: usize = 4;

pub(crate) struct Table {
    pub snapshot: Snapshot,
    /// In an order that is the same wherever this version is loaded.
    pub files: Vec<LiveFile>,
    /// Where each file starts if they are all laid end to end.
    starts: Vec<u64>,
}

/// The row groups of a file whose middle lies in `bytes`, so that pieces which tile a file share none.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Piece {
    pub file: usize,
    pub bytes: Range<u64>,
}

impl Table {
    pub fn new(snapshot: Snapshot, files: Vec<LiveFile>) -> Table {
        let starts = files.iter().scan(0, |end, file| Some(std::mem::replace(end, *end + file.size))).collect();
        Table { snapshot, files, starts }
    }

    /// The pieces in `stretch` of the files laid end to end.
    pub fn pieces(&self, stretch: Range<u64>) -> Vec<Piece> {
        let piece = |(file, (live, start)): (usize, (&LiveFile, &u64))| {
            let bytes = stretch.start.saturating_sub(*start)..stretch.end.saturating_sub(*start).min(live.size);
            (!bytes.is_empty()).then_some(Piece { file, bytes })
        };
        self.files.iter().zip(&self.starts).enumerate().filter_map(piece).collect()
    }

    #[cfg(feature = "sql")]
    pub fn all(&self) -> Vec<Piece> {
        self.pieces(0..u64::MAX)
    }

    /// `count` stretches that tile the whole table, each with about as many bytes of `pieces`.
    pub fn stretches(&self, pieces: &[Piece], count: usize) -> Vec<Range<u64>> {
        let groups = split(pieces, count);
        let start = |group: &Vec<Piece>| group.first().map(|piece| self.starts[piece.file] + piece.bytes.start);
        let inner = (1..count).map(|at| groups[at..].iter().find_map(start).unwrap_or(u64::MAX));
        let cuts: Vec<u64> = [0].into_iter().chain(inner).chain([u64::MAX]).collect();
        cuts.windows(2).map(|ends| ends[0]..ends[1]).collect()
    }
}

pub(crate) fn size(pieces: &[Piece]) -> u64 {
    pieces.iter().map(|piece| piece.bytes.end - piece.bytes.start).sum()
}

/// `pieces`, in their order, as `count` groups of about equal size.
pub(crate) fn split(pieces: &[Piece], count: usize) -> Vec<Vec<Piece>> {
    let share = size(pieces).div_ceil(count as u64).max(1);
    let (mut groups, mut placed) = (vec![Vec::new(); count], 0);
    for Piece { file, bytes } in pieces {
        let mut start = bytes.start;
        while start < bytes.end {
            let taken = (share - placed % share).min(bytes.end - start);
            groups[(placed / share) as usize].push(Piece { file: *file, bytes: start..start + taken });
            (start, placed) = (start + taken, placed + taken);
        }
    }
    groups
}

/// Which version of a table is meant.
#[derive(Clone, Copy)]
pub(crate) enum When {
    Now,
    Version(u64),
    Time(i64),
}

pub(crate) struct Tables {
    pub lake: Lake,
    recent: Mutex<VecDeque<Arc<Table>>>,
}

impl Tables {
    pub fn new(lake: Lake) -> Tables {
        Tables { lake, recent: Mutex::default() }
    }

    pub async fn snapshot(&self, name: &str, when: When) -> Result<Snapshot> {
        if name.is_empty() || name.starts_with('.') || name.contains(['/', '\\']) || name.contains(char::is_control) {
            return Err(Error::NotFound(format!("the lake has no table {name:?}")));
        }
        Ok(match when {
            When::Now => Snapshot::latest(&self.lake, name).await?,
            When::Version(version) => Snapshot::at(&self.lake, name, version).await?,
            When::Time(ms) => Snapshot::as_of(&self.lake, name, ms).await?,
        })
    }

    pub async fn open(&self, name: &str, when: When) -> Result<Arc<Table>> {
        self.with_files(self.snapshot(name, when).await?).await
    }

    pub async fn with_files(&self, snapshot: Snapshot) -> Result<Arc<Table>> {
        let key = |it: &Snapshot| (it.table().to_owned(), it.table_id().to_owned(), it.version());
        // Held while loading, so that the readers of one scan list its files once.
        let mut recent = self.recent.lock().await;
        if let Some(table) = recent.iter().find(|table| key(&table.snapshot) == key(&snapshot)) {
            return Ok(table.clone());
        }
        let files = snapshot.files(true).await?;
        let table = Arc::new(Table::new(snapshot, files));
        recent.push_front(table.clone());
        recent.truncate(CACHED);
        Ok(table)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn groups_are_even_and_hold_every_byte_once() {
        let pieces = [Piece { file: 0, bytes: 5..8 }, Piece { file: 2, bytes: 0..100 }, Piece { file: 3, bytes: 0..1 }];
        let bytes = |pieces: &[Piece]| -> Vec<_> {
            pieces.iter().flat_map(|it| it.bytes.clone().map(|at| (it.file, at))).collect()
        };
        for count in [1, 2, 3, 7, 104, 200] {
            let groups = split(&pieces, count);
            assert_eq!((groups.len(), bytes(&groups.concat())), (count, bytes(&pieces)));
            assert!(groups.iter().all(|group| size(group) <= 104u64.div_ceil(count as u64)));
        }
    }
}
