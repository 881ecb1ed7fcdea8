//! Finding the records in an hour's text, whatever lies between them and wherever it is cut into blocks.
//!
//! Newlines mean nothing here: some hours have none. A record is an object that scans. After one that
//! does not, everything up to the next event is one quarantined span. The search for that event scans
//! each byte a few times at most, because it never goes back before [`Scanner::resume_at`].

use bytesize::ByteSize;
use fearless_simd::Level;
use ghlake_proto::v1::{Damage, Options};

use super::decode::Record;
use super::fast_path::Shortcut;
use super::repair::repair;
use super::row::{Rows, Text};
use super::scanner::{Envelope, Scanner, Stop};
use crate::error::Fault;

const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";

#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    pub record: usize,
    pub depth: usize,
    /// The instructions that the shortcut for usual records may use. Without any, it is not taken.
    pub vectors: Option<Level>,
}

impl From<&Options> for Limits {
    fn from(options: &Options) -> Limits {
        Limits { record: options.record_limit(), depth: options.depth_limit(), vectors: Some(Level::new()) }
    }
}

/// What one block hands on to the next.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Cursor {
    /// Whether anything but blanks has been seen.
    started: bool,
    /// The hour is written as one JSON array.
    array: bool,
    skipping: Option<Skipped>,
}

impl Cursor {
    /// Where nearly every block but the first begins.
    pub const BETWEEN_RECORDS: Cursor = Cursor { started: true, array: false, skipping: None };
}

/// The span since a bad record's start.
#[derive(Clone, Debug, PartialEq)]
struct Skipped {
    offset: u64,
    reason: String,
    bytes: Vec<u8>,
}

/// The records of one block. Their `seq` counts from the block's first.
#[derive(Debug, Default)]
pub(crate) struct Framed {
    pub rows: Rows,
    pub damage: Vec<Damage>,
    pub records: u64,
    pub nul_bytes: u64,
    /// The bytes after these must be seen again, with those that follow them.
    pub consumed: usize,
    pub cursor: Cursor,
}

pub(crate) struct Framer<'a> {
    text: &'a [u8],
    /// Where `text` starts in the hour.
    offset: u64,
    last: bool,
    limits: Limits,
    shortcut: Option<Shortcut<'a>>,
    scanner: Scanner<'a>,
    envelope: Envelope,
    out: Framed,
}

/// Where to go on, or `None` if that depends on text which has not come yet.
type Step = Result<Option<usize>, Fault>;

impl<'a> Framer<'a> {
    /// Frames and decodes `text`, which starts at `offset` in its hour and ends it if `last`.
    pub fn run(text: &'a [u8], offset: u64, last: bool, cursor: Cursor, limits: Limits) -> Result<Framed, Fault> {
        let mut framer = Framer {
            text,
            offset,
            last,
            limits,
            shortcut: limits.vectors.map(|level| Shortcut::new(text, level, limits.depth)),
            scanner: Scanner::new(text, limits.depth),
            envelope: Envelope::default(),
            out: Framed { cursor, ..Default::default() },
        };
        framer.out.rows.rows.reserve(text.len() / 1024);
        while framer.out.consumed < text.len() {
            let at = framer.out.consumed;
            let step = if framer.out.cursor.skipping.is_some() { framer.search(at) } else { framer.next(at) };
            let Some(next) = step? else { break };
            framer.out.consumed = next;
        }
        if last {
            framer.quarantine();
        }
        if framer.out.rows.made.len() >= Text::MAX_BUFFER {
            return Err(Fault::Permanent(format!("a record near byte {offset} is over 2 GiB once it is repaired")));
        }
        Ok(framer.out)
    }

    /// Between records.
    fn next(&mut self, at: usize) -> Step {
        let cursor = &mut self.out.cursor;
        match &self.text[at..] {
            [b'{', ..] => return self.record(at),
            [0, ..] => self.out.nul_bytes += 1,
            [byte, ..] if is_blank(*byte) => {}
            [b',', b'\r' | b'\n', ..] => {}
            [b','] if !self.last => return Ok(None),
            [b'[', ..] if !cursor.started => (cursor.started, cursor.array) = (true, true),
            [b'[' | b',' | b']', ..] if cursor.array => {}
            rest if rest.starts_with(BYTE_ORDER_MARK) => return Ok(Some(at + BYTE_ORDER_MARK.len())),
            rest if BYTE_ORDER_MARK.starts_with(rest) && !self.last => return Ok(None),
            _ => return self.begin_span(at, at + 1, "not a JSON object".into()),
        }
        Ok(Some(at + 1))
    }

    fn record(&mut self, start: usize) -> Step {
        if let Some((row, end)) = self.shortcut.as_mut().and_then(|it| it.record(start, self.out.records)) {
            self.check_size(start, end)?;
            self.out.rows.push(row, self.text);
            (self.out.cursor.started, self.out.records) = (true, self.out.records + 1);
            return Ok(Some(end));
        }
        let end = match self.scan(start)? {
            Ok(end) => end,
            Err(Stop::Short) if !self.last => return Ok(None),
            Err(stop) => {
                let reason = match stop {
                    Stop::Invalid(at) => format!("invalid JSON at its byte {}", at - start),
                    _ => "cut short by the end of the file".into(),
                };
                return self.begin_span(start, self.scanner.resume_at().max(start + 1), reason);
            }
        };
        // A record that has lost its head can start with one of the objects inside it.
        if !self.scanned(start, end).looks_like_event() {
            match self.is_nested(end, false) {
                None => return Ok(None),
                Some(true) => return self.begin_span(start, end, "part of a record".into()),
                Some(false) => {}
            }
        }
        self.accept(start, end)
    }

    /// Inside a damaged span.
    fn search(&mut self, at: usize) -> Step {
        if self.text[at] != b'{' {
            return self.skip(at, memchr::memchr(b'{', &self.text[at..]).map_or(self.text.len(), |found| at + found));
        }
        let end = match self.scan(at)? {
            Ok(end) => end,
            Err(Stop::Short) if !self.last => return Ok(None),
            Err(_) => return self.skip(at, self.scanner.resume_at().max(at + 1)),
        };
        if !self.scanned(at, end).looks_like_event() {
            return self.skip(at, end);
        }
        let starts_line = self.out.cursor.skipping.as_ref().is_some_and(|span| span.bytes.ends_with(b"\n"));
        match self.is_nested(end, starts_line) {
            None => Ok(None),
            Some(true) => self.skip(at, end),
            Some(false) => {
                self.quarantine();
                self.accept(at, end)
            }
        }
    }

    /// Fails the hour if the object at `start` passes a limit.
    fn scan(&mut self, start: usize) -> Result<Result<usize, Stop>, Fault> {
        let scanned = self.scanner.record(start, &mut self.envelope);
        match scanned {
            Ok(end) | Err(Stop::Invalid(end)) => self.check_size(start, end)?,
            Err(Stop::Short) => self.check_size(start, self.text.len())?,
            Err(Stop::TooDeep) => {
                let (at, depth) = (self.offset + start as u64, self.limits.depth);
                return Err(Fault::Permanent(format!(
                    "the record at byte {at} is nested more than {depth} deep; --max-depth raises the limit"
                )));
            }
        }
        Ok(scanned)
    }

    fn check_size(&self, start: usize, end: usize) -> Result<(), Fault> {
        if end - start <= self.limits.record {
            return Ok(());
        }
        let (at, limit) = (self.offset + start as u64, ByteSize(self.limits.record as u64));
        Err(Fault::Permanent(format!("the record at byte {at} is larger than {limit}; --max-record raises the limit")))
    }

    /// Whether what follows an object at `end` shows that it is a value inside another. `None` if
    /// that has not come yet.
    fn is_nested(&self, end: usize, starts_line: bool) -> Option<bool> {
        // A bound on looking ahead keeps a long blank stretch from being carried from block to block.
        const AHEAD: usize = 1024;
        let rest = &self.text[end..self.text.len().min(end + AHEAD)];
        let mut next = rest.iter().filter(|byte| !is_blank(**byte));
        // In a list of records, a comma or a bracket may follow any of them.
        let listed = self.out.cursor.array || starts_line;
        let nested = match next.next() {
            _ if starts_line && matches!(rest, [b'\n' | b'\r', ..]) => Some(false),
            Some(b',') if listed => next.next().map(|byte| *byte == b'"'),
            Some(b']') if listed => Some(false),
            Some(byte) => Some(matches!(byte, b',' | b'}' | b']')),
            None => None,
        };
        nested.or((self.last || rest.len() == AHEAD).then_some(false))
    }

    fn scanned(&self, start: usize, end: usize) -> Record<'_> {
        Record { text: self.text, envelope: &self.envelope, in_block: true, source: &self.text[start..end] }
    }

    fn accept(&mut self, start: usize, end: usize) -> Step {
        self.out.cursor.started = true;
        let source = &self.text[start..end];
        let flaw = match (simdutf8::basic::from_utf8(source).is_ok(), self.envelope.lone_surrogate) {
            (true, false) => None,
            (true, true) => Some("a lone surrogate"),
            (false, false) => Some("bytes that are not UTF-8"),
            (false, true) => Some("bytes that are not UTF-8, and a lone surrogate"),
        };
        let mended = flaw.map(|_| repair(source));
        if let Some(mended) = &mended
            && Scanner::new(mended, self.limits.depth).record(0, &mut self.envelope).is_err()
        {
            return self.begin_span(start, end, "invalid JSON after its repair".into());
        }
        let text = mended.as_deref().unwrap_or(self.text);
        let record = Record { text, envelope: &self.envelope, in_block: mended.is_none(), source };
        let seq = self.out.records;
        match record.decode(seq, &mut self.out.rows.made) {
            Ok(row) => self.out.rows.push(row, self.text),
            Err(reason) => return self.begin_span(start, end, reason.into()),
        }
        if let Some(reason) = flaw {
            let offset = self.offset + start as u64;
            self.out.damage.push(Damage {
                seq,
                offset,
                quarantined: false,
                reason: reason.into(),
                bytes: source.into(),
            });
        }
        self.out.records += 1;
        Ok(Some(end))
    }

    fn begin_span(&mut self, start: usize, resume: usize, reason: String) -> Step {
        self.out.cursor.started = true;
        self.out.cursor.skipping = Some(Skipped { offset: self.offset + start as u64, reason, bytes: Vec::new() });
        self.skip(start, resume)
    }

    fn skip(&mut self, from: usize, to: usize) -> Step {
        let Some(span) = &mut self.out.cursor.skipping else { return Ok(Some(to)) };
        span.bytes.extend_from_slice(&self.text[from..to]);
        if span.bytes.len() > self.limits.record {
            let (at, reason, limit) = (span.offset, &span.reason, ByteSize(self.limits.record as u64));
            return Err(Fault::Content(format!(
                "the content is not events: from byte {at} ({reason}) there is none in {limit}; \
                 if that is one damaged record, --max-record raises the limit"
            )));
        }
        Ok(Some(to))
    }

    /// Ends the damaged span, if there is one.
    fn quarantine(&mut self) {
        let Some(Skipped { offset, reason, mut bytes }) = self.out.cursor.skipping.take() else { return };
        while let Some(blank) = bytes.pop_if(|byte| is_blank(*byte)) {
            self.out.nul_bytes += u64::from(blank == 0);
        }
        self.out.damage.push(Damage { seq: self.out.records, offset, quarantined: true, reason, bytes });
        self.out.records += 1;
    }
}

/// White space, NUL, and the marks that DOS ends a file with and JSON sequences start a record with.
fn is_blank(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t' | b'\r' | b'\n' | 0 | 0x1a | 0x1e)
}
