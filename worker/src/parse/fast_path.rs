//! The fast path, for the one shape that nearly every event since 2015 has: a line of compact JSON with the same keys
//! in the same order. It either returns exactly the row that `scanner` and `decode` would produce, or leaves the record
//! to them.

use std::ops::Range;

use fearless_simd::{Level, dispatch, prelude::*, u8x64};
use ghlake_events::schema::{StringColumn, StructColumn};

use crate::parse::row::{Row, StringRef};
use crate::parse::simd_strings::Scratch;
use crate::parse::{identity, simd_validator, timestamp};
use crate::runtime::simd::{load, prefetch};

/// Longer lines take the general path. This bounds the scratch memory, and the time that is wasted on searching for a
/// line's end in an hour that has no newlines.
const MAX_LINE_BYTES: usize = 1 << 20;
/// The length of the two members that follow the payload. Only `org` can come after them.
const AFTER_PAYLOAD_BYTES: usize = r#","public":true,"created_at":"2015-01-01T15:00:00Z""#.len();
/// Every number of up to this many digits fits into an `i64`.
const MAX_ID_DIGITS: usize = 18;

/// Parses the records of one text that have the common shape.
pub(super) struct FastPath<'a> {
    text: &'a [u8],
    simd_level: Level,
    max_depth: usize,
    /// Where the last search for a line's end stopped. Further records on that line take the general path, so that no
    /// line is searched twice.
    searched_until: usize,
    scratch: Scratch,
}

impl<'a> FastPath<'a> {
    pub fn new(text: &'a [u8], simd_level: Level, max_depth: usize) -> FastPath<'a> {
        FastPath { text, simd_level, max_depth, searched_until: 0, scratch: Scratch::default() }
    }

    /// Returns the row of the record at `start`, and the record's end. `None` means that it must take the general path.
    pub fn parse_record(&mut self, start: usize, seq: u64) -> Option<(Row, usize)> {
        if start < self.searched_until {
            return None;
        }
        dispatch!(self.simd_level, simd => self.parse_with(simd, start, seq))
    }

    #[inline(always)]
    fn parse_with<S: Simd>(&mut self, simd: S, start: usize, seq: u64) -> Option<(Row, usize)> {
        let text = self.text;
        let mut reader = RecordReader { simd, text, position: start, row: Row::new(seq, 0) };
        let id = reader.read_string_member(br#"{"id":""#, StringColumn::Id)?;
        let event_type = reader.read_string_member(br#","type":""#, StringColumn::Type)?;
        if !event_type.ends_with(b"Event") {
            return None;
        }
        reader.read_struct_id(br#","actor":{"id":"#, StructColumn::Actor)?;
        reader.read_string_member(br#","login":""#, StringColumn::ActorLogin)?;
        // This member is optional.
        reader.read_string_member(br#","display_login":""#, StringColumn::ActorDisplayLogin);
        reader.read_string_member(br#","gravatar_id":""#, StringColumn::ActorGravatarId)?;
        reader.read_string_member(br#","url":""#, StringColumn::ActorUrl)?;
        reader.read_string_member(br#","avatar_url":""#, StringColumn::ActorAvatarUrl)?;
        reader.read_struct_id(br#"},"repo":{"id":"#, StructColumn::Repo)?;
        reader.read_string_member(br#","name":""#, StringColumn::RepoName)?;
        reader.read_string_member(br#","url":""#, StringColumn::RepoUrl)?;
        reader.skip(br#"},"payload":"#)?;

        // The payload's end is inferred by working backwards from the end of the line. The inference is right if both
        // the payload and the text after it turn out to be valid.
        let (line_end, is_ascii) = find_line_end(simd, text, start);
        self.searched_until = line_end;
        let has_org = text[..line_end].ends_with(b"}}");
        let created_at_end = if has_org {
            let org_brace = start + memchr::memrchr(b'{', &text[start..line_end])?;
            org_brace.checked_sub(br#","org":"#.len())?
        } else {
            line_end - 1
        };
        let payload = reader.position..created_at_end.checked_sub(AFTER_PAYLOAD_BYTES)?;
        if payload.is_empty() {
            return None;
        }

        reader.position = payload.end;
        reader.skip(br#","public":true,"created_at":""#)?;
        let created_at = timestamp::parse(&text[reader.read_string()?])?;
        if has_org {
            reader.read_struct_id(br#","org":{"id":"#, StructColumn::Org)?;
            reader.read_string_member(br#","login":""#, StringColumn::OrgLogin)?;
            reader.read_string_member(br#","gravatar_id":""#, StringColumn::OrgGravatarId)?;
            reader.read_string_member(br#","url":""#, StringColumn::OrgUrl)?;
            reader.read_string_member(br#","avatar_url":""#, StringColumn::OrgAvatarUrl)?;
            reader.skip(b"}")?;
        }
        reader.skip(b"}")?;
        // The record itself is one level of nesting.
        let is_valid = reader.position == line_end
            && simd_validator::is_valid(simd, text, payload.clone(), self.max_depth.checked_sub(1)?, &mut self.scratch)
            && (is_ascii || simdutf8::basic::from_utf8(&text[start..line_end]).is_ok());

        let mut row = reader.row;
        row.strings[StringColumn::Payload as usize] = StringRef::in_block(payload);
        row.identity = identity::from_fields(id, event_type, created_at);
        row.created_at = created_at;
        row.public = Some(true);
        is_valid.then_some((row, line_end))
    }
}

/// Returns the position of the first control character from `start`, or the position where the search ended if there is
/// none. The flag is true if the text up to there is known to be ASCII. It can be false even if the text is ASCII.
#[inline(always)]
fn find_line_end<S: Simd>(simd: S, text: &[u8], start: usize) -> (usize, bool) {
    let (chunks, remainder) = text[start..text.len().min(start + MAX_LINE_BYTES)].as_chunks();
    let mut position = start;
    let mut bits_seen = u8x64::splat(simd, 0);
    for chunk in chunks {
        prefetch(chunk, 4096);
        let bytes = u8x64::simd_from(simd, *chunk);
        bits_seen |= bytes;
        let control_characters = bytes.simd_lt(b' ').to_bitmask();
        if control_characters != 0 {
            return (position + control_characters.trailing_zeros() as usize, bits_seen.simd_lt(0x80).all_true());
        }
        position += 64;
    }
    (position + remainder.iter().take_while(|byte| **byte >= b' ').count(), false)
}

/// Matches a record against the expected text, part by part, and fills in its row. Each method returns `None` if the
/// text does not match.
struct RecordReader<'a, S> {
    simd: S,
    text: &'a [u8],
    position: usize,
    row: Row,
}

impl<'a, S: Simd> RecordReader<'a, S> {
    #[inline(always)]
    fn skip<const N: usize>(&mut self, expected: &[u8; N]) -> Option<()> {
        (self.text[self.position..].first_chunk() == Some(expected)).then(|| self.position += N)
    }

    /// Reads a string whose opening quote has been skipped, and returns the range of its content. It must have no
    /// escapes.
    #[inline(always)]
    fn read_string(&mut self) -> Option<Range<usize>> {
        let start = self.position;
        let mut position = start;
        // The end of the text stops this loop too, because `load` pads with zeros, which are control characters.
        let end = loop {
            let bytes = load(self.simd, &self.text[position..]);
            match (bytes.simd_eq(b'"') | bytes.simd_eq(b'\\') | bytes.simd_lt(b' ')).to_bitmask() {
                0 => position += 64,
                found => break position + found.trailing_zeros() as usize,
            }
        };
        if self.text.get(end) != Some(&b'"') {
            return None;
        }
        self.position = end + 1;
        Some(start..end)
    }

    /// Skips `prefix`, and reads the string after it into `column`. On a mismatch, the position stays where it was.
    #[inline(always)]
    fn read_string_member<const N: usize>(&mut self, prefix: &[u8; N], column: StringColumn) -> Option<&'a [u8]> {
        self.skip(prefix)?;
        let Some(string) = self.read_string() else {
            self.position -= N;
            return None;
        };
        self.row.strings[column as usize] = StringRef::in_block(string.clone());
        Some(&self.text[string])
    }

    /// Skips `prefix`, and reads the positive integer after it as the id of `column`.
    #[inline(always)]
    fn read_struct_id<const N: usize>(&mut self, prefix: &[u8; N], column: StructColumn) -> Option<()> {
        self.skip(prefix)?;
        let rest = &self.text[self.position..];
        let length = (load(self.simd, rest) - b'0').simd_lt(10).to_bitmask().trailing_ones() as usize;
        let digits = rest.get(..length)?;
        if !matches!(digits, [b'1'..=b'9', ..]) || length > MAX_ID_DIGITS {
            return None;
        }
        let id = digits.iter().fold(0, |id, digit| id * 10 + i64::from(digit - b'0'));
        self.row.struct_ids[column as usize] = Some(Some(id));
        self.position += length;
        Some(())
    }
}
