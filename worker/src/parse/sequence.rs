//! Joins the blocks of an hour in order, numbers their records, and drops duplicate events.
//!
//! So that blocks can be parsed in parallel, each is first parsed *speculatively*, on the assumption that it starts
//! between two records. The [`Sequencer`] checks that assumption. If it was wrong, the block is parsed again from where
//! the previous one ended. So the rows never depend on where the text was cut into blocks.

use std::collections::HashSet;
use std::hash::{BuildHasherDefault, Hasher};

use bytes::Bytes;
use ghlake_events::schema::StringColumn;
use ghlake_proto::Hour;
use ghlake_proto::v1::{Counts, Damage, TypeMismatch};

use crate::decompress::blocks::Block;
use crate::error::HourError;
use crate::parse::frame::{FramerState, ParseOptions, ParsedBlock, parse_block};
use crate::parse::mismatch::{Column, MismatchCounts};
use crate::parse::row::Rows;

/// How much of a quarantined span is quoted in an error message.
const SAMPLE_BYTES: usize = 60;

/// The result of parsing a block on the assumption that it starts between two records. `None` if that was not tried.
pub(crate) type SpeculativeParse = Option<Result<ParsedBlock, HourError>>;

/// Parses `block` without knowing the blocks before it, unless it is unlikely to start with a record.
pub(crate) fn parse_speculatively(block: &Block, options: &ParseOptions) -> SpeculativeParse {
    if !block.likely_starts_with_record {
        return None;
    }
    Some(parse_block(&block.text, block.offset, block.is_last, assumed_state(block), options))
}

fn assumed_state(block: &Block) -> FramerState {
    if block.offset == 0 { FramerState::default() } else { FramerState::BETWEEN_RECORDS }
}

/// The final rows and damage reports of one block, with the text that the rows point into.
pub(crate) struct Batch {
    pub text: Bytes,
    pub rows: Rows,
    pub damage: Vec<Damage>,
}

/// Takes the blocks of one hour, in order.
pub(crate) struct Sequencer {
    options: ParseOptions,
    /// The framer's state at the end of the previous block.
    state: FramerState,
    /// The start of a record that continues in the next block.
    incomplete_record: Vec<u8>,
    /// The identities of the hour's events so far. They are spread over 16 sets by their highest four bits, so that
    /// growing a set never doubles all of this memory at once.
    seen_identities: [HashSet<u128, BuildHasherDefault<PassThroughHasher>>; 16],
    counts: Counts,
    mismatch_counts: MismatchCounts,
    quarantined_bytes: u64,
    quarantined_lines: u64,
    /// The size of those quarantined spans that do not even start with a brace.
    non_json_bytes: u64,
    ends_in_nul: bool,
    /// The reason for the first quarantined span, and its first bytes.
    quarantine_sample: Option<String>,
}

impl Sequencer {
    pub fn new(options: ParseOptions) -> Sequencer {
        Sequencer {
            options,
            state: FramerState::default(),
            incomplete_record: Vec::new(),
            seen_identities: Default::default(),
            counts: Counts::default(),
            mismatch_counts: MismatchCounts::default(),
            quarantined_bytes: 0,
            quarantined_lines: 0,
            non_json_bytes: 0,
            ends_in_nul: false,
            quarantine_sample: None,
        }
    }

    /// Takes the hour's next block with its speculative parse, and returns its rows, numbered and without duplicates.
    pub fn push(&mut self, block: Block, speculative_parse: SpeculativeParse) -> Result<Batch, HourError> {
        if let Some(&last_byte) = block.text.last() {
            self.ends_in_nul = last_byte == 0;
        }
        let (text, parsed) = match speculative_parse.filter(|_| self.speculation_was_right(&block)) {
            Some(parsed) => (block.text, parsed?),
            None => self.parse_in_order(block)?,
        };
        let ParsedBlock { mut rows, filtered, mut damage, mismatches, records, nul_bytes, consumed, state } = parsed;
        self.state = state;
        self.incomplete_record = text[consumed..].to_vec();

        let events = (rows.rows.len() + filtered.len()) as u64;
        let filtered = self.drop_duplicates(&mut rows, filtered);
        let row_count = rows.rows.len() as u64;
        let is_row = |seq: u64| rows.rows.binary_search_by_key(&seq, |row| row.seq).is_ok();
        damage.retain(|report| report.quarantined || is_row(report.seq));
        let keeps_payloads = self.options.filter.as_ref().is_none_or(|filter| filter.keeps_payloads());
        for mismatch in mismatches {
            if is_row(mismatch.seq) && (keeps_payloads || mismatch.column != Column::String(StringColumn::Payload)) {
                self.mismatch_counts.add(mismatch.column);
            }
        }
        let first_seq = self.counts.records;
        for row in &mut rows.rows {
            row.seq += first_seq;
        }
        for report in &mut damage {
            report.seq += first_seq;
            self.count_damage(report);
        }
        let duplicates = events - row_count - filtered;
        self.counts += Counts { records, rows: row_count, duplicates, filtered, nul_bytes, ..Default::default() };
        Ok(Batch { text, rows, damage })
    }

    fn speculation_was_right(&self, block: &Block) -> bool {
        block.likely_starts_with_record && self.incomplete_record.is_empty() && self.state == assumed_state(block)
    }

    /// Parses `block` from where the previous block ended. Also returns the text that the rows point into.
    fn parse_in_order(&mut self, block: Block) -> Result<(Bytes, ParsedBlock), HourError> {
        let offset = block.offset - self.incomplete_record.len() as u64;
        let text = self.prepend_incomplete_record(block.text);
        let parsed = parse_block(&text, offset, block.is_last, std::mem::take(&mut self.state), &self.options)?;
        Ok((text, parsed))
    }

    fn prepend_incomplete_record(&mut self, block_text: Bytes) -> Bytes {
        if self.incomplete_record.is_empty() {
            return block_text;
        }
        let mut text = std::mem::take(&mut self.incomplete_record);
        text.extend_from_slice(&block_text);
        Bytes::from_owner(BlockCopy { text, _original: block_text })
    }

    /// Removes the rows that have been seen before, and returns how many of the `filtered` events have not been.
    ///
    /// Rows and filtered events are taken in the order of the file, so that a filter never changes which of two records
    /// is the duplicate.
    fn drop_duplicates(&mut self, rows: &mut Rows, filtered: Vec<(u64, u128)>) -> u64 {
        let mut is_new = |identity: u128| self.seen_identities[(identity >> 124) as usize].insert(identity);
        let mut filtered = filtered.into_iter().peekable();
        let mut new_filtered = 0;
        rows.rows.retain(|row| {
            while let Some((_, identity)) = filtered.next_if(|(seq, _)| *seq < row.seq) {
                new_filtered += u64::from(is_new(identity));
            }
            is_new(row.identity)
        });
        new_filtered + filtered.filter(|(_, identity)| is_new(*identity)).count() as u64
    }

    fn count_damage(&mut self, damage: &Damage) {
        if !damage.quarantined {
            self.counts.repaired += 1;
            return;
        }
        self.counts.quarantined += 1;
        self.quarantined_bytes += damage.bytes.len() as u64;
        self.quarantined_lines += 1 + memchr::memchr_iter(b'\n', &damage.bytes).count() as u64;
        if !damage.bytes.starts_with(b"{") {
            self.non_json_bytes += damage.bytes.len() as u64;
        }
        if self.quarantine_sample.is_none() {
            let first_bytes = &damage.bytes[..damage.bytes.len().min(SAMPLE_BYTES)];
            self.quarantine_sample = Some(format!("{}: {:?}", damage.reason, String::from_utf8_lossy(first_bytes)));
        }
    }

    /// The counts of the blocks so far.
    pub fn counts(&self) -> Counts {
        self.counts
    }

    /// The columns for which many of the rows so far have a value of the wrong type.
    pub fn type_mismatches(&self, hour: Hour) -> Vec<TypeMismatch> {
        self.mismatch_counts.report(hour, self.counts.rows)
    }

    /// Returns the hour's counts, or an error if the file as a whole does not look like an hour of events.
    pub fn finish(self, total_bytes: u64, was_compressed: bool) -> Result<Counts, HourError> {
        let events = self.counts.rows + self.counts.duplicates + self.counts.filtered;
        // Neither bytes nor lines are enough alone. One large damaged record among a few good ones is most of the bytes
        // but not most of the lines, and a damaged pretty-printed record is the reverse.
        let mostly_damaged = self.quarantined_bytes > total_bytes / 2 && self.quarantined_lines > events;
        let mostly_not_json = self.non_json_bytes > total_bytes / 2;
        // Only a compressed file has a checksum which shows that it is complete, so only such a file may be blank.
        let problem = match self.quarantine_sample {
            Some(sample) if events == 0 || mostly_damaged || mostly_not_json => {
                let bytes = self.quarantined_bytes;
                format!(
                    "the content is mostly not events: {bytes} of {total_bytes} bytes are something else ({sample})"
                )
            }
            None if events == 0 && (!was_compressed || self.counts.nul_bytes > 0) => {
                format!("the content is not events: its {total_bytes} bytes are all blank")
            }
            _ if self.ends_in_nul && !was_compressed => {
                "the file ends in NUL bytes, as one does whose download was interrupted".into()
            }
            _ => return Ok(self.counts),
        };
        Err(HourError::BadContent(problem))
    }
}

/// A copy of a block's text, with an incomplete record in front of it. It keeps the original block alive, so that the
/// copy still counts against the worker's limit on blocks.
struct BlockCopy {
    text: Vec<u8>,
    _original: Bytes,
}

impl AsRef<[u8]> for BlockCopy {
    fn as_ref(&self) -> &[u8] {
        &self.text
    }
}

/// Uses the low 64 bits of an identity as its hash, since an identity is a hash already.
#[derive(Default)]
struct PassThroughHasher(u64);

impl Hasher for PassThroughHasher {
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
