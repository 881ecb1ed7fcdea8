//! Visits the rows of a block in the order in which the row group stores them.

use bytes::Bytes;
use ghlake_events::schema::StringColumn;

use crate::parse::row::{Row, Rows, StringBuffers, StringRef};
use crate::runtime::simd::prefetch;

/// How many rows ahead a row is prefetched.
const ROW_PREFETCH_DISTANCE: usize = 16;
/// How many rows ahead a row's strings are prefetched. This reads the row, which should have been loaded by then.
const STRING_PREFETCH_DISTANCE: usize = 6;

/// The rows of a block with their sort order. The rows themselves are not moved.
pub(super) struct SortedRows {
    text: Bytes,
    rows: Rows,
    /// Indexes into `rows`, ordered by [`Row::sort_key`].
    order: Vec<u32>,
}

impl SortedRows {
    /// Sorts `rows`, which point into `text`. Rows with equal keys keep their order.
    pub fn new(text: Bytes, rows: Rows) -> SortedRows {
        // Each row's index goes into the unused last 32 bits of its key.
        let mut keys: Vec<(u128, u128)> =
            rows.rows.iter().zip(0..).map(|(row, index)| (row.sort_key[0], row.sort_key[1] | index)).collect();
        keys.sort_unstable();
        let order = keys.into_iter().map(|(_, low_half)| low_half as u32).collect();
        SortedRows { text, rows, order }
    }

    pub fn len(&self) -> usize {
        self.order.len()
    }

    pub fn buffers(&self) -> StringBuffers<'_> {
        [&self.text, &self.rows.arena]
    }

    /// The values of one column, in sorted order.
    pub fn strings(&self, column: StringColumn) -> impl Iterator<Item = StringRef> {
        self.order.iter().map(move |index| self.rows.rows[*index as usize].string(column))
    }

    /// The rows, in sorted order.
    ///
    /// That order jumps all over the block, and waiting for each row to be loaded from memory would take longer than
    /// copying it. So this prefetches the upcoming rows, and their strings that come before the payload.
    pub fn iter(&self) -> impl Iterator<Item = &Row> {
        let buffers = self.buffers();
        let row_at = |position: usize| Some(&self.rows.rows[*self.order.get(position)? as usize]);
        (0..).map_while(move |position| {
            if let Some(row) = row_at(position + ROW_PREFETCH_DISTANCE) {
                (0..size_of::<Row>() + 63).step_by(64).for_each(|offset| prefetch(row, offset));
            }
            let short_strings = match row_at(position + STRING_PREFETCH_DISTANCE) {
                Some(row) => &row.strings[..StringColumn::Payload as usize],
                None => &[],
            };
            for (buffer, range) in short_strings.iter().filter_map(|string| string.location()) {
                prefetch(buffers[buffer], range.start);
                prefetch(buffers[buffer], range.start + 63);
            }
            row_at(position)
        })
    }
}
