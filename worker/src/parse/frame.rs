//! Framing: finds the records in an hour's text, whatever is between them and wherever the text was cut into blocks.
//!
//! Records are not split at newlines, because some hours have none. A record is a JSON object that scans without an
//! error. After an error, everything up to the next event is quarantined as one damaged span. The search for that event
//! scans each byte only a few times, because it never goes back before [`Scanner::recovery_position`].

use std::sync::Arc;

use bytesize::ByteSize;
use fearless_simd::Level;
use ghlake_proto::v1::{Damage, Options};

use crate::error::HourError;
use crate::parse::bigquery;
use crate::parse::decode::Record;
use crate::parse::envelope::Envelope;
use crate::parse::fast_path::FastPath;
use crate::parse::filter::RowFilter;
use crate::parse::mismatch::Mismatch;
use crate::parse::repair::repair;
use crate::parse::row::{Row, Rows, StringRef};
use crate::parse::scanner::{ScanError, ScanResult, Scanner};

const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";

/// The limits on a record, and how to parse it.
#[derive(Clone, Debug)]
pub(crate) struct ParseOptions {
    pub max_record_bytes: usize,
    pub max_depth: usize,
    /// The instruction set for the fast path. `None` turns the fast path off.
    pub simd_level: Option<Level>,
    /// `None` keeps every event.
    pub filter: Option<Arc<RowFilter>>,
}

impl From<&Options> for ParseOptions {
    fn from(options: &Options) -> ParseOptions {
        ParseOptions {
            max_record_bytes: options.record_limit(),
            max_depth: options.depth_limit(),
            simd_level: Some(Level::new()),
            filter: None,
        }
    }
}

/// The state that is carried from the end of one block to the start of the next. The default is the start of an hour.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct FramerState {
    /// Whether anything other than blanks has been seen.
    seen_content: bool,
    /// Whether the hour is written as one JSON array.
    in_array: bool,
    damaged_span: Option<DamagedSpan>,
}

impl FramerState {
    /// The state at the start of nearly every block other than the first.
    pub const BETWEEN_RECORDS: FramerState = FramerState { seen_content: true, in_array: false, damaged_span: None };
}

/// A damaged span whose end has not been found yet.
#[derive(Clone, Debug, PartialEq)]
struct DamagedSpan {
    /// Where it starts in the hour's text.
    offset: u64,
    reason: String,
    bytes: Vec<u8>,
}

/// The records of one block. Their `seq` starts at 0.
#[derive(Debug, Default)]
pub(crate) struct ParsedBlock {
    pub rows: Rows,
    /// The `seq` and the identity of each event that the filter left out. A later record can still be its duplicate.
    pub filtered: Vec<(u64, u128)>,
    pub damage: Vec<Damage>,
    pub(super) mismatches: Vec<Mismatch>,
    /// The number of rows, filtered events and quarantined spans.
    pub records: u64,
    pub nul_bytes: u64,
    /// How many bytes of the text were used. The rest is incomplete, and must be parsed again with the next block.
    pub consumed: usize,
    pub state: FramerState,
}

/// Frames and decodes `text`, which starts at `offset` in its hour. `is_last` says whether the hour ends with it.
pub(crate) fn parse_block(
    text: &[u8],
    offset: u64,
    is_last: bool,
    state: FramerState,
    options: &ParseOptions,
) -> Result<ParsedBlock, HourError> {
    let mut framer = Framer {
        text,
        offset,
        is_last,
        options,
        fast_path: options.simd_level.map(|level| FastPath::new(text, level, options.max_depth)),
        scanner: Scanner::new(text, options.max_depth),
        envelope: Envelope::default(),
        output: ParsedBlock { state, ..Default::default() },
    };
    framer.output.rows.rows.reserve(text.len() / 1024);
    while framer.output.consumed < text.len() {
        let position = framer.output.consumed;
        let step = if framer.output.state.damaged_span.is_some() {
            framer.step_in_damaged_span(position)
        } else {
            framer.step_between_records(position)
        };
        let Some(next_position) = step? else { break };
        framer.output.consumed = next_position;
    }
    if is_last {
        framer.end_damaged_span();
    }
    if framer.output.rows.arena.len() >= StringRef::MAX_BUFFER_BYTES {
        return Err(HourError::Permanent(format!("a record near byte {offset} is over 2 GiB once it is repaired")));
    }
    Ok(framer.output)
}

struct Framer<'a> {
    text: &'a [u8],
    /// Where `text` starts in the hour.
    offset: u64,
    is_last: bool,
    options: &'a ParseOptions,
    fast_path: Option<FastPath<'a>>,
    scanner: Scanner<'a>,
    /// The members of the object that was scanned last.
    envelope: Envelope,
    output: ParsedBlock,
}

/// The position at which to continue, or `None` if that depends on text in the next block.
type Step = Result<Option<usize>, HourError>;

impl Framer<'_> {
    fn step_between_records(&mut self, position: usize) -> Step {
        let state = &mut self.output.state;
        match &self.text[position..] {
            [b'{', ..] => return self.parse_record(position),
            [0, ..] => self.output.nul_bytes += 1,
            [byte, ..] if is_blank(*byte) => {}
            // A comma at the end of a line is allowed even outside an array.
            [b',', b'\r' | b'\n', ..] => {}
            [b','] if !self.is_last => return Ok(None),
            [b'[', ..] if !state.seen_content => {
                state.seen_content = true;
                state.in_array = true;
            }
            [b'[' | b',' | b']', ..] if state.in_array => {}
            rest if rest.starts_with(BYTE_ORDER_MARK) => return Ok(Some(position + BYTE_ORDER_MARK.len())),
            rest if BYTE_ORDER_MARK.starts_with(rest) && !self.is_last => return Ok(None),
            _ => return self.begin_damaged_span(position, position + 1, "not a JSON object".into()),
        }
        Ok(Some(position + 1))
    }

    fn parse_record(&mut self, start: usize) -> Step {
        if let Some(fast_path) = &mut self.fast_path
            && let Some((row, end)) = fast_path.parse_record(start, self.output.records)
        {
            self.check_record_size(start, end)?;
            self.add_row(row);
            self.output.state.seen_content = true;
            self.output.records += 1;
            return Ok(Some(end));
        }
        let end = match self.scan_within_limits(start)? {
            Ok(end) => end,
            Err(ScanError::Truncated) if !self.is_last => return Ok(None),
            Err(error) => {
                let reason = match error {
                    ScanError::Invalid(position) => format!("invalid JSON at its byte {}", position - start),
                    _ => "cut short by the end of the file".into(),
                };
                return self.begin_damaged_span(start, self.scanner.recovery_position().max(start + 1), reason);
            }
        };
        // If the beginning of a record is missing, what is left can start with an object that was nested in it.
        if !self.scanned_record(start, end).looks_like_event() {
            match self.is_nested(end, false) {
                None => return Ok(None),
                Some(true) => return self.begin_damaged_span(start, end, "part of a record".into()),
                Some(false) => {}
            }
        }
        self.decode_record(start, end)
    }

    /// Searches for the next event, and adds everything before it to the damaged span.
    fn step_in_damaged_span(&mut self, position: usize) -> Step {
        if self.text[position] != b'{' {
            let next_brace = memchr::memchr(b'{', &self.text[position..]);
            return self.extend_damaged_span(position, next_brace.map_or(self.text.len(), |found| position + found));
        }
        let end = match self.scan_within_limits(position)? {
            Ok(end) => end,
            Err(ScanError::Truncated) if !self.is_last => return Ok(None),
            Err(_) => return self.extend_damaged_span(position, self.scanner.recovery_position().max(position + 1)),
        };
        if !self.scanned_record(position, end).looks_like_event() {
            return self.extend_damaged_span(position, end);
        }
        let starts_line = self.output.state.damaged_span.as_ref().is_some_and(|span| span.bytes.ends_with(b"\n"));
        match self.is_nested(end, starts_line) {
            None => Ok(None),
            Some(true) => self.extend_damaged_span(position, end),
            Some(false) => {
                self.end_damaged_span();
                self.decode_record(position, end)
            }
        }
    }

    /// Scans the object at `start`. The outer error fails the hour, because the object is too large or too deep.
    fn scan_within_limits(&mut self, start: usize) -> Result<ScanResult, HourError> {
        let result = self.scanner.scan_record(start, &mut self.envelope);
        match result {
            Ok(end) | Err(ScanError::Invalid(end)) => self.check_record_size(start, end)?,
            Err(ScanError::Truncated) => self.check_record_size(start, self.text.len())?,
            Err(ScanError::TooDeep) => return Err(self.too_deep_error(start)),
        }
        Ok(result)
    }

    fn too_deep_error(&self, start: usize) -> HourError {
        HourError::Permanent(format!(
            "the record at byte {} is nested more than {} deep; --max-depth raises the limit",
            self.offset_in_hour(start),
            self.options.max_depth
        ))
    }

    fn check_record_size(&self, start: usize, end: usize) -> Result<(), HourError> {
        if end - start <= self.options.max_record_bytes {
            return Ok(());
        }
        let offset = self.offset_in_hour(start);
        let limit = ByteSize(self.options.max_record_bytes as u64);
        Err(HourError::Permanent(format!(
            "the record at byte {offset} is larger than {limit}; --max-record raises the limit"
        )))
    }

    /// Whether the text after an object, which ends at `end`, shows that the object is a value inside another one.
    /// `None` if that depends on text in the next block.
    fn is_nested(&self, end: usize, starts_line: bool) -> Option<bool> {
        // Without a limit, a long run of blanks would be carried from block to block.
        const MAX_LOOKAHEAD: usize = 1024;
        let lookahead = &self.text[end..self.text.len().min(end + MAX_LOOKAHEAD)];
        let mut non_blank = lookahead.iter().filter(|byte| !is_blank(**byte));
        // In a list of records, a comma or a closing bracket can follow a record that is not nested.
        let may_be_in_list = self.output.state.in_array || starts_line;
        let is_nested = match non_blank.next() {
            // The object has a line to itself.
            _ if starts_line && matches!(lookahead, [b'\n' | b'\r', ..]) => Some(false),
            // A key after the comma shows that the object is a member's value.
            Some(b',') if may_be_in_list => non_blank.next().map(|byte| *byte == b'"'),
            Some(b']') if may_be_in_list => Some(false),
            Some(byte) => Some(matches!(byte, b',' | b'}' | b']')),
            None => None,
        };
        let cannot_look_further = self.is_last || lookahead.len() == MAX_LOOKAHEAD;
        is_nested.or(cannot_look_further.then_some(false))
    }

    /// The object that was scanned last, which is at `start..end`.
    fn scanned_record(&self, start: usize, end: usize) -> Record<'_> {
        Record { text: self.text, envelope: &self.envelope, text_is_block: true, original: &self.text[start..end] }
    }

    /// Turns the object that was scanned last into a row, or else quarantines it. If necessary, the record is restored
    /// from its exported form and repaired first.
    fn decode_record(&mut self, start: usize, end: usize) -> Step {
        self.output.state.seen_content = true;
        let original = &self.text[start..end];
        let restored = bigquery::restore(self.text, &self.envelope);
        if let Some(restored) = &restored {
            match Scanner::new(restored, self.options.max_depth).scan_record(0, &mut self.envelope) {
                Ok(_) => {}
                Err(ScanError::TooDeep) => return Err(self.too_deep_error(start)),
                Err(_) => return self.begin_damaged_span(start, end, "invalid JSON in its strings of JSON".into()),
            }
        }
        let unrepaired = restored.as_deref().unwrap_or(original);
        let repair_reason = match (simdutf8::basic::from_utf8(unrepaired).is_ok(), self.envelope.has_lone_surrogate) {
            (true, false) => None,
            (true, true) => Some("a lone surrogate"),
            (false, false) => Some("bytes that are not UTF-8"),
            (false, true) => Some("bytes that are not UTF-8, and a lone surrogate"),
        };
        let repaired = repair_reason.map(|_| repair(unrepaired));
        if let Some(repaired) = &repaired
            && Scanner::new(repaired, self.options.max_depth).scan_record(0, &mut self.envelope).is_err()
        {
            return self.begin_damaged_span(start, end, "invalid JSON after its repair".into());
        }
        let copy = repaired.as_deref().or(restored.as_deref());
        let text = copy.unwrap_or(self.text);
        let record = Record { text, envelope: &self.envelope, text_is_block: copy.is_none(), original };
        let seq = self.output.records;
        // Most of a Timeline record is copied to the arena. Growing that step by step would copy it all again.
        if self.output.rows.arena.capacity() == 0 {
            self.output.rows.arena.reserve(self.text.len() - start);
        }
        match record.decode(seq, &mut self.output.rows.arena) {
            Ok((row, mismatches)) => {
                self.add_row(row);
                self.output.mismatches.extend(mismatches.into_iter().map(|column| Mismatch { seq, column }));
            }
            Err(reason) => return self.begin_damaged_span(start, end, reason),
        }
        if let Some(reason) = repair_reason {
            let offset = self.offset_in_hour(start);
            let damage = Damage { seq, offset, quarantined: false, reason: reason.into(), bytes: original.into() };
            self.output.damage.push(damage);
        }
        self.output.records += 1;
        Ok(Some(end))
    }

    /// Adds `row` to the block's rows, unless the filter leaves it out.
    #[inline]
    fn add_row(&mut self, mut row: Row) {
        let rows = &mut self.output.rows;
        match &self.options.filter {
            Some(filter) if !filter.apply(&mut row, self.text, &mut rows.arena) => {
                self.output.filtered.push((row.seq, row.identity));
            }
            _ => rows.push(row, self.text),
        }
    }

    /// Starts a damaged span with the text at `start..end`, and continues after that.
    fn begin_damaged_span(&mut self, start: usize, end: usize, reason: String) -> Step {
        let offset = self.offset_in_hour(start);
        self.output.state.seen_content = true;
        self.output.state.damaged_span = Some(DamagedSpan { offset, reason, bytes: Vec::new() });
        self.extend_damaged_span(start, end)
    }

    /// Adds the text at `start..end` to the damaged span, and continues after that.
    fn extend_damaged_span(&mut self, start: usize, end: usize) -> Step {
        let Some(DamagedSpan { offset, reason, bytes }) = &mut self.output.state.damaged_span else {
            return Ok(Some(end));
        };
        bytes.extend_from_slice(&self.text[start..end]);
        if bytes.len() > self.options.max_record_bytes {
            let limit = ByteSize(self.options.max_record_bytes as u64);
            return Err(HourError::BadContent(format!(
                "the content is not events: from byte {offset} ({reason}) there is none in {limit}; \
                 if that is one damaged record, --max-record raises the limit"
            )));
        }
        Ok(Some(end))
    }

    /// Quarantines the damaged span, if there is one, without its trailing blanks.
    fn end_damaged_span(&mut self) {
        let Some(DamagedSpan { offset, reason, mut bytes }) = self.output.state.damaged_span.take() else { return };
        while let Some(blank) = bytes.pop_if(|byte| is_blank(*byte)) {
            self.output.nul_bytes += u64::from(blank == 0);
        }
        self.output.damage.push(Damage { seq: self.output.records, offset, quarantined: true, reason, bytes });
        self.output.records += 1;
    }

    fn offset_in_hour(&self, position: usize) -> u64 {
        self.offset + position as u64
    }
}

/// Whether `byte` is ignored between records: white space, NUL, the end-of-file mark of DOS (0x1a), or the record
/// separator of JSON text sequences (0x1e).
fn is_blank(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t' | b'\r' | b'\n' | 0 | 0x1a | 0x1e)
}
