//! A decoded record. Its strings stay where they are in the block, so a payload is not copied here.

use std::ops::Range;

use crate::runtime::simd::padded;

/// The string columns of the schema.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Column {
    Id,
    Type,
    ActorLogin,
    ActorDisplayLogin,
    ActorGravatarId,
    ActorUrl,
    ActorAvatarUrl,
    RepoName,
    RepoUrl,
    OrgLogin,
    OrgGravatarId,
    OrgUrl,
    OrgAvatarUrl,
    Payload,
    Other,
}

/// The struct columns of the schema.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Entity {
    Actor,
    Repo,
    Org,
}

impl Entity {
    /// Its fields after `id`, in the schema's order.
    pub fn columns(self) -> &'static [Column] {
        use Column::*;
        match self {
            Entity::Actor => &[ActorLogin, ActorDisplayLogin, ActorGravatarId, ActorUrl, ActorAvatarUrl],
            Entity::Repo => &[RepoName, RepoUrl],
            Entity::Org => &[OrgLogin, OrgGravatarId, OrgUrl, OrgAvatarUrl],
        }
    }
}

/// Some UTF-8 in the block or, if it does not stand there as it is, in [`Rows::made`]. Or null.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Text {
    start: u32,
    len: u32,
}

impl Text {
    pub const NULL: Text = Text { start: u32::MAX, len: 0 };
    /// Neither buffer is as long as this, so the bit is free to say which one is meant.
    pub const MAX_BUFFER: usize = 1 << 31;

    pub fn in_block(range: Range<usize>) -> Text {
        Text { start: range.start as u32, len: range.len() as u32 }
    }

    pub fn made(range: Range<usize>) -> Text {
        Text { start: (range.start | Text::MAX_BUFFER) as u32, len: range.len() as u32 }
    }

    /// Which of the two buffers it is in, and where.
    pub fn place(self) -> Option<(usize, Range<usize>)> {
        let start = self.start as usize % Text::MAX_BUFFER;
        (self != Text::NULL).then(|| (self.start as usize / Text::MAX_BUFFER, start..start + self.len as usize))
    }

    /// Its first 16 bytes after `skipped` others, as a number that sorts as they do.
    #[inline]
    pub fn head(self, buffers: [&[u8]; 2], skipped: usize) -> u128 {
        let Some((buffer, range)) = self.place() else { return 0 };
        let rest = buffers[buffer].get(range.start + skipped..).unwrap_or_default();
        let beyond = u128::MAX.unbounded_shr(8 * range.len().saturating_sub(skipped).min(16) as u32);
        u128::from_be_bytes(padded(rest)) & !beyond
    }

    pub fn read(self, buffers: [&[u8]; 2]) -> Option<&[u8]> {
        self.place().map(|(buffer, range)| &buffers[buffer][range])
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Row {
    /// Equal for duplicates only: a keyed 128-bit hash of what identifies the event.
    pub identity: u128,
    /// Rows are stored in this order. Its last 32 bits are zeros.
    pub order: [u128; 2],
    /// Counted from the block's first record, until the block has its place in the hour.
    pub seq: u64,
    pub created_at: i64,
    pub public: Option<bool>,
    /// For each entity: `None` if it is absent, else its id.
    pub entities: [Option<Option<i64>>; 3],
    pub texts: [Text; Column::Other as usize + 1],
}

impl Row {
    /// With all else null.
    pub fn new(seq: u64, created_at: i64) -> Row {
        Row { identity: 0, order: [0; 2], seq, created_at, public: None, entities: [None; 3], texts: [Text::NULL; _] }
    }

    pub fn text(&self, column: Column) -> Text {
        self.texts[column as usize]
    }
}

/// The rows of one block.
#[derive(Debug, Default)]
pub(crate) struct Rows {
    pub rows: Vec<Row>,
    /// Strings that had to be put together: unescaped, repaired, or gathered into `other`.
    pub made: Vec<u8>,
}

impl Rows {
    /// Takes a row while its record in `block` is still in the processor's cache.
    ///
    /// The order is by type, which its first seven bytes and its length tell well enough, and then by the first twenty
    /// bytes of the repository's name. Like payloads side by side compress better, and readers can skip pages.
    #[inline]
    pub(super) fn push(&mut self, mut row: Row, block: &[u8]) {
        let (buffers, kind, repo) = ([block, &self.made], row.text(Column::Type), row.text(Column::RepoName));
        let kind = kind.head(buffers, 0) >> 72 << 8 | u128::from(kind.len as u8);
        row.order = [kind << 64 | repo.head(buffers, 0) >> 64, repo.head(buffers, 8) >> 32 << 32];
        self.rows.push(row);
    }
}
