//! The rows of a block. A row refers to its strings where they are in the block's text, so parsing copies no payload.

use std::ops::Range;

use ghlake_events::schema::{StringColumn, StructColumn};

use crate::runtime::simd::zero_padded;

/// The two buffers that a [`StringRef`] can point into: the block's text, and [`Rows::arena`].
pub(crate) type StringBuffers<'a> = [&'a [u8]; 2];

/// The position of a UTF-8 string in one of the [`StringBuffers`], or null.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct StringRef {
    /// The highest bit is set if the string is in the arena.
    start: u32,
    len: u32,
}

impl StringRef {
    pub const NULL: StringRef = StringRef { start: u32::MAX, len: 0 };
    /// Both buffers must be shorter than this, so that the highest bit of a position is free.
    pub const MAX_BUFFER_BYTES: usize = 1 << 31;

    pub fn in_block(range: Range<usize>) -> StringRef {
        StringRef { start: range.start as u32, len: range.len() as u32 }
    }

    pub fn in_arena(range: Range<usize>) -> StringRef {
        StringRef { start: (range.start | StringRef::MAX_BUFFER_BYTES) as u32, len: range.len() as u32 }
    }

    /// The index of the string's buffer in [`StringBuffers`], and its range in that buffer. `None` for null.
    pub fn location(self) -> Option<(usize, Range<usize>)> {
        let buffer = self.start as usize / StringRef::MAX_BUFFER_BYTES;
        let start = self.start as usize % StringRef::MAX_BUFFER_BYTES;
        (self != StringRef::NULL).then(|| (buffer, start..start + self.len as usize))
    }

    /// The string's 16 bytes from `offset` on, padded with zeros, as a number that sorts like those bytes. Null gives
    /// 0.
    #[inline]
    pub fn sort_prefix(self, buffers: StringBuffers<'_>, offset: usize) -> u128 {
        let Some((buffer, range)) = self.location() else { return 0 };
        // Loading 16 bytes and masking off those after the string is faster than a copy of variable length.
        let rest = buffers[buffer].get(range.start + offset..).unwrap_or_default();
        let after_string = u128::MAX.unbounded_shr(8 * range.len().saturating_sub(offset).min(16) as u32);
        u128::from_be_bytes(zero_padded(rest)) & !after_string
    }

    /// The string's bytes, or `None` for null.
    pub fn resolve(self, buffers: StringBuffers<'_>) -> Option<&[u8]> {
        self.location().map(|(buffer, range)| &buffers[buffer][range])
    }
}

/// For each [`StructColumn`]: `None` if the struct is null, and otherwise its `id` field, which can be null too.
pub(crate) type StructIds = [Option<Option<i64>>; StructColumn::ALL.len()];

/// One event, as a row of the events table.
#[derive(Clone, Debug)]
pub(crate) struct Row {
    /// A hash that is equal only for duplicates of the same event.
    pub identity: u128,
    /// A row group stores its rows in the order of this key. The last 32 bits are zero, which leaves room for an index.
    pub sort_key: [u128; 2],
    /// The record's number: at first within its block, and within the hour once the block has been sequenced.
    pub seq: u64,
    /// In microseconds since 1970.
    pub created_at: i64,
    pub public: Option<bool>,
    pub struct_ids: StructIds,
    /// Indexed by [`StringColumn`].
    pub strings: [StringRef; StringColumn::COUNT],
}

impl Row {
    /// A row in which all other columns are null.
    pub fn new(seq: u64, created_at: i64) -> Row {
        Row {
            identity: 0,
            sort_key: [0; 2],
            seq,
            created_at,
            public: None,
            struct_ids: [None; _],
            strings: [StringRef::NULL; _],
        }
    }

    pub fn string(&self, column: StringColumn) -> StringRef {
        self.strings[column as usize]
    }
}

/// The rows of one block.
#[derive(Debug, Default)]
pub(crate) struct Rows {
    pub rows: Vec<Row>,
    /// The strings that do not appear as such in the block, because they were unescaped, repaired, or assembled from
    /// parts.
    pub arena: Vec<u8>,
}

impl Rows {
    /// Adds `row`, and computes its sort key while its record in `block` is still in the processor's cache.
    ///
    /// Rows are sorted by type and then by repository, because similar payloads compress better side by side, and
    /// because readers can then skip pages. The key has the first 7 bytes of the type and its length, which tell types
    /// apart well enough, and then the first 20 bytes of the repository's name.
    #[inline]
    pub(super) fn push(&mut self, mut row: Row, block: &[u8]) {
        let buffers = [block, &self.arena];
        let event_type = row.string(StringColumn::Type);
        let repo_name = row.string(StringColumn::RepoName);
        let type_key = event_type.sort_prefix(buffers, 0) >> 72 << 8 | u128::from(event_type.len as u8);
        let first_8_of_name = repo_name.sort_prefix(buffers, 0) >> 64;
        let next_12_of_name = repo_name.sort_prefix(buffers, 8) >> 32;
        row.sort_key = [type_key << 64 | first_8_of_name, next_12_of_name << 32];
        self.rows.push(row);
    }
}
