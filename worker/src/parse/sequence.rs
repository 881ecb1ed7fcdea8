//! Puts an hour's blocks together: in order, each record numbered, each event once.
//!
//! A block is framed before the one in front of it is, on the guess that it begins between two records.
//! Here the guess is checked. If it was wrong, the block is framed again from where the last one ended,
//! so the rows never depend on where the text was cut.

use std::collections::HashSet;
use std::hash::{BuildHasherDefault, Hasher};

use bytes::Bytes;
use ghlake_proto::v1::{Counts, Damage};

use crate::decompress::blocks::Block;
use crate::error::Fault;
use crate::parse::{Cursor, Framed, Framer, Limits, Rows};

/// What a block's records are if it begins between two of them.
pub(crate) type Guess = Option<Result<Framed, Fault>>;

pub(crate) fn guess(block: &Block, limits: Limits) -> Guess {
    block.aligned.then(|| Framer::run(&block.text, block.offset, block.last, assumed(block), limits))
}

fn assumed(block: &Block) -> Cursor {
    if block.offset == 0 { Cursor::default() } else { Cursor::BETWEEN_RECORDS }
}

/// Rows that go into the table, with the text that they point into.
pub(crate) struct Batch {
    pub text: Bytes,
    pub rows: Rows,
    pub damage: Vec<Damage>,
}

pub(crate) struct Sequencer {
    limits: Limits,
    cursor: Cursor,
    /// The start of a record whose end has not come yet.
    unfinished: Vec<u8>,
    /// In several tables, so that growing one never doubles them all at once.
    seen: [HashSet<u128, BuildHasherDefault<LowBits>>; 16],
    counts: Counts,
    quarantined_bytes: u64,
    quarantined_lines: u64,
    /// Of the quarantined spans that do not even begin like a record.
    foreign_bytes: u64,
    ends_in_nul: bool,
    /// The beginning of the first quarantined span.
    sample: Option<String>,
}

impl Sequencer {
    pub fn new(limits: Limits) -> Sequencer {
        Sequencer {
            limits,
            cursor: Cursor::default(),
            unfinished: Vec::new(),
            seen: Default::default(),
            counts: Counts::default(),
            quarantined_bytes: 0,
            quarantined_lines: 0,
            foreign_bytes: 0,
            ends_in_nul: false,
            sample: None,
        }
    }

    /// Whether the next block's guess holds.
    fn confirms(&self, block: &Block) -> bool {
        block.aligned && self.unfinished.is_empty() && self.cursor == assumed(block)
    }

    pub fn push(&mut self, block: Block, guess: Guess) -> Result<Batch, Fault> {
        self.ends_in_nul = block.text.last().map_or(self.ends_in_nul, |byte| *byte == 0);
        let (text, framed) = match guess.filter(|_| self.confirms(&block)) {
            Some(framed) => (block.text, framed?),
            None => {
                let offset = block.offset - self.unfinished.len() as u64;
                let text = self.join(block.text);
                let framed = Framer::run(&text, offset, block.last, std::mem::take(&mut self.cursor), self.limits)?;
                (text, framed)
            }
        };
        let Framed { mut rows, mut damage, records, nul_bytes, consumed, cursor } = framed;
        (self.cursor, self.unfinished) = (cursor, text[consumed..].to_vec());

        let (first, decoded) = (self.counts.records, rows.rows.len());
        rows.rows.retain(|row| self.seen[(row.identity >> 124) as usize].insert(row.identity));
        damage.retain(|it| it.quarantined || rows.rows.binary_search_by_key(&it.seq, |row| row.seq).is_ok());
        rows.rows.iter_mut().for_each(|row| row.seq += first);
        for damage in &mut damage {
            damage.seq += first;
            self.count(damage);
        }
        let kept = rows.rows.len() as u64;
        self.counts +=
            Counts { records, rows: kept, duplicates: decoded as u64 - kept, nul_bytes, ..Default::default() };
        Ok(Batch { text, rows, damage })
    }

    /// The unfinished record and `text` as one.
    fn join(&mut self, text: Bytes) -> Bytes {
        /// Keeps the block's place in the worker's memory taken while its copy lives.
        struct Joined(Vec<u8>, #[expect(dead_code)] Bytes);
        impl AsRef<[u8]> for Joined {
            fn as_ref(&self) -> &[u8] {
                &self.0
            }
        }
        if self.unfinished.is_empty() {
            return text;
        }
        self.unfinished.extend_from_slice(&text);
        Bytes::from_owner(Joined(std::mem::take(&mut self.unfinished), text))
    }

    fn count(&mut self, damage: &Damage) {
        if !damage.quarantined {
            self.counts.repaired += 1;
            return;
        }
        self.counts.quarantined += 1;
        self.quarantined_bytes += damage.bytes.len() as u64;
        self.foreign_bytes += if damage.bytes.starts_with(b"{") { 0 } else { damage.bytes.len() as u64 };
        self.quarantined_lines += 1 + memchr::memchr_iter(b'\n', &damage.bytes).count() as u64;
        let beginning = &damage.bytes[..damage.bytes.len().min(60)];
        self.sample.get_or_insert_with(|| format!("{}: {:?}", damage.reason, String::from_utf8_lossy(beginning)));
    }

    pub fn counts(&self) -> Counts {
        self.counts
    }

    /// The hour's counts, if it is an hour of events. One large damaged record among a few good ones is
    /// most of the bytes but not of the lines, and a damaged pretty-printed one is the reverse.
    pub fn finish(self, inflated_bytes: u64, compressed: bool) -> Result<Counts, Fault> {
        let events = self.counts.rows + self.counts.duplicates;
        let outweighed = self.quarantined_bytes > inflated_bytes / 2 && self.quarantined_lines > events
            || self.foreign_bytes > inflated_bytes / 2;
        match self.sample {
            Some(sample) if events == 0 || outweighed => {
                let bytes = self.quarantined_bytes;
                Err(Fault::Content(format!(
                    "the content is mostly not events: {bytes} of {inflated_bytes} bytes are something else ({sample})"
                )))
            }
            None if events == 0 && (!compressed || self.counts.nul_bytes > 0) => {
                Err(Fault::Content(format!("the content is not events: its {inflated_bytes} bytes are all blank")))
            }
            _ if self.ends_in_nul && !compressed => {
                Err(Fault::Content("the file ends in NUL bytes, as one does whose download was interrupted".into()))
            }
            _ => Ok(self.counts),
        }
    }
}

/// An identity is a hash already.
#[derive(Default)]
struct LowBits(u64);

impl Hasher for LowBits {
    fn write(&mut self, bytes: &[u8]) {
        self.0 = bytes.iter().fold(self.0, |hash, byte| hash.rotate_left(8) ^ u64::from(*byte));
    }

    fn write_u128(&mut self, identity: u128) {
        self.0 = identity as u64;
    }

    fn finish(&self) -> u64 {
        self.0
    }
}
