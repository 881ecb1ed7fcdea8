//! The general JSON scanner. It validates a record without building any values, and notes where the record's members
//! are, so that a payload can be copied exactly as it is written.
//!
//! It does not check UTF-8, because doing that for a whole record at once is much faster.

use std::ops::Range;

use fearless_simd::{Level, dispatch, prelude::*, u8x32};

use crate::parse::envelope::{Envelope, Key, Member, unquote};
use crate::parse::escape::Escape;

/// Why a scan stopped before the end of its object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum ScanError {
    /// The text ended.
    Truncated,
    /// The byte at this position is not allowed there.
    Invalid(usize),
    /// Arrays and objects are nested deeper than the limit.
    TooDeep,
}

/// The position just after what was scanned.
pub(super) type ScanResult = Result<usize, ScanError>;

/// Scans the records of one text.
pub(super) struct Scanner<'a> {
    text: &'a [u8],
    max_depth: usize,
    /// The positions of the brackets that are open inside the current member, outermost first.
    open_brackets: Vec<usize>,
    /// Where the last string, array or object that was scanned to its end starts.
    last_complete_start: usize,
    /// How many escapes have been scanned. Comparing it before and after a value tells whether the value has any.
    escape_count: usize,
    has_lone_surrogate: bool,
}

impl<'a> Scanner<'a> {
    pub fn new(text: &'a [u8], max_depth: usize) -> Scanner<'a> {
        Scanner {
            text,
            max_depth,
            open_brackets: Vec::new(),
            last_complete_start: 0,
            escape_count: 0,
            has_lone_surrogate: false,
        }
    }

    /// Scans the object whose opening brace is at `start`, and replaces the contents of `envelope` with its members.
    pub fn scan_record(&mut self, start: usize, envelope: &mut Envelope) -> ScanResult {
        let Envelope { top_level, nested, has_lone_surrogate } = envelope;
        top_level.clear();
        nested.clear();
        self.last_complete_start = start;
        self.has_lone_surrogate = false;
        let end = self.scan_object(start, top_level, |scanner, key, value_start| {
            let first_nested = nested.len();
            let value_end = if key.needs_nested_members() && scanner.text[value_start] == b'{' {
                scanner
                    .scan_object(value_start, nested, |scanner, _, start| Ok((scanner.scan_value(start, 2)?, 0..0)))?
            } else {
                scanner.scan_value(value_start, 1)?
            };
            Ok((value_end, first_nested..nested.len()))
        })?;
        *has_lone_surrogate = self.has_lone_surrogate;
        Ok(end)
    }

    /// After a failed scan, the earliest position at which another record can start, if the scanned record was cut
    /// short and the other one follows directly. Every earlier value was followed by more of the scanned record, so it
    /// is part of that record.
    pub fn recovery_position(&self) -> usize {
        self.last_complete_start
    }

    /// Scans the object at `start`, and appends its members to `members`. `scan_member_value` is called with the key
    /// and the start of each value. It returns the value's end and its [`Member::nested`].
    fn scan_object(
        &mut self,
        start: usize,
        members: &mut Vec<Member>,
        mut scan_member_value: impl FnMut(&mut Self, Key, usize) -> Result<(usize, Range<usize>), ScanError>,
    ) -> ScanResult {
        let (mut position, mut byte) = self.next_token(start + 1)?;
        if byte != b'}' {
            loop {
                let escapes_before_key = self.escape_count;
                let name = position..self.scan_string(position, byte)?;
                let key = if self.escape_count == escapes_before_key {
                    Key::from_name(&self.text[name.start + 1..name.end - 1])
                } else {
                    unquote(&self.text[name.clone()], true).map_or(Key::Unknown, |name| Key::from_name(&name))
                };

                let (value_start, _) = self.next_token(self.scan_colon(name.end)?)?;
                let escapes_before_value = self.escape_count;
                let (value_end, nested) = scan_member_value(self, key, value_start)?;
                let has_escapes = self.escape_count != escapes_before_value;
                members.push(Member { key, name, value: value_start..value_end, has_escapes, nested });

                match self.next_token(value_end)? {
                    (comma, b',') => (position, byte) = self.next_token(comma + 1)?,
                    (brace, b'}') => {
                        position = brace;
                        break;
                    }
                    (other, _) => return Err(ScanError::Invalid(other)),
                }
            }
        }
        self.last_complete_start = start;
        Ok(position + 1)
    }

    /// Scans any value that starts at `start` and is inside `depth` objects.
    #[inline(always)]
    fn scan_value(&mut self, start: usize, depth: usize) -> ScanResult {
        // Most members are strings, and are not worth a call.
        if self.text[start] == b'"' { self.scan_string(start, b'"') } else { self.scan_any_value(start, depth) }
    }

    /// This does not recurse, so deep nesting cannot overflow the stack.
    fn scan_any_value(&mut self, mut position: usize, depth: usize) -> ScanResult {
        self.open_brackets.clear();
        // The bracket that closes the innermost open array or object, or 0 if none is open.
        let mut expected_closer = 0;
        loop {
            // Scan one scalar or empty container, or else enter a container and go on with its first value.
            let (start, byte) = self.next_token(position)?;
            position = match byte {
                b'"' => self.scan_string(start, byte)?,
                b'{' | b'[' => {
                    if depth + self.open_brackets.len() >= self.max_depth {
                        return Err(ScanError::TooDeep);
                    }
                    let (first, first_byte) = self.next_token(start + 1)?;
                    if first_byte != closing_bracket(byte) {
                        self.open_brackets.push(start);
                        expected_closer = closing_bracket(byte);
                        position = if byte == b'{' { self.scan_key_and_colon(first, first_byte)? } else { first };
                        continue;
                    }
                    first + 1
                }
                b't' => self.scan_literal(start, b"true")?,
                b'f' => self.scan_literal(start, b"false")?,
                b'n' => self.scan_literal(start, b"null")?,
                _ => self.scan_number(start)?,
            };
            // Leave the containers that end here, up to the comma before the next value.
            loop {
                if expected_closer == 0 {
                    return Ok(position);
                }
                let (delimiter, byte) = self.next_token(position)?;
                position = delimiter + 1;
                if byte == b',' {
                    if expected_closer == b'}' {
                        let (key_start, first_byte) = self.next_token(position)?;
                        position = self.scan_key_and_colon(key_start, first_byte)?;
                    }
                    break;
                }
                if byte != expected_closer {
                    return Err(ScanError::Invalid(delimiter));
                }
                self.last_complete_start = self.open_brackets.pop().unwrap_or(self.last_complete_start);
                expected_closer = self.open_brackets.last().map_or(0, |&opener| closing_bracket(self.text[opener]));
            }
        }
    }

    /// Skips white space, and returns the position and the value of the next byte.
    #[inline(always)]
    fn next_token(&self, mut position: usize) -> Result<(usize, u8), ScanError> {
        loop {
            let byte = *self.text.get(position).ok_or(ScanError::Truncated)?;
            // The first comparison alone decides nearly every case.
            if byte > b' ' || !matches!(byte, b' ' | b'\n' | b'\r' | b'\t') {
                return Ok((position, byte));
            }
            position += 1;
        }
    }

    #[inline(always)]
    fn scan_key_and_colon(&mut self, start: usize, first_byte: u8) -> ScanResult {
        let key_end = self.scan_string(start, first_byte)?;
        self.scan_colon(key_end)
    }

    #[inline(always)]
    fn scan_colon(&self, position: usize) -> ScanResult {
        match self.next_token(position)? {
            (colon, b':') => Ok(colon + 1),
            (other, _) => Err(ScanError::Invalid(other)),
        }
    }

    /// `first_byte` is the byte at `start`, which the caller has loaded already.
    #[inline(always)]
    fn scan_string(&mut self, start: usize, first_byte: u8) -> ScanResult {
        if first_byte != b'"' {
            return Err(ScanError::Invalid(start));
        }
        let mut position = start + 1;
        loop {
            position = find_special_byte(self.text, position);
            match *self.text.get(position).ok_or(ScanError::Truncated)? {
                b'"' => break,
                b'\\' => position = self.scan_escape(position)?,
                _ => return Err(ScanError::Invalid(position)),
            }
        }
        self.last_complete_start = start;
        Ok(position + 1)
    }

    fn scan_escape(&mut self, backslash: usize) -> ScanResult {
        self.escape_count += 1;
        match *self.text.get(backslash + 1).ok_or(ScanError::Truncated)? {
            b'"' | b'\\' | b'/' | b'b' | b'f' | b'n' | b'r' | b't' => Ok(backslash + 2),
            b'u' => {
                for digit in backslash + 2..backslash + 6 {
                    if !self.text.get(digit).ok_or(ScanError::Truncated)?.is_ascii_hexdigit() {
                        return Err(ScanError::Invalid(digit));
                    }
                }
                let escape = Escape::classify(&self.text[backslash..]);
                self.has_lone_surrogate |= escape == Escape::LoneSurrogate;
                Ok(backslash + if escape == Escape::SurrogatePair { 12 } else { 6 })
            }
            _ => Err(ScanError::Invalid(backslash + 1)),
        }
    }

    #[inline(always)]
    fn scan_literal<const N: usize>(&self, start: usize, literal: &[u8; N]) -> ScanResult {
        let rest = &self.text[start..];
        if rest.first_chunk() == Some(literal) {
            return Ok(start + N);
        }
        match rest.iter().zip(literal).position(|(found, expected)| found != expected) {
            Some(mismatch) => Err(ScanError::Invalid(start + mismatch)),
            None => Err(ScanError::Truncated),
        }
    }

    /// A number is always inside an object, so one that reaches the end of the text is truncated.
    #[inline(always)]
    fn scan_number(&self, mut position: usize) -> ScanResult {
        let peek = |position: usize| self.text.get(position).copied().ok_or(ScanError::Truncated);
        let scan_digits = |start: usize| {
            let mut end = start;
            while peek(end)?.is_ascii_digit() {
                end += 1;
            }
            if end == start { Err(ScanError::Invalid(end)) } else { Ok(end) }
        };
        position += usize::from(peek(position)? == b'-');
        position = if peek(position)? == b'0' { position + 1 } else { scan_digits(position)? };
        if peek(position)? == b'.' {
            position = scan_digits(position + 1)?;
        }
        if matches!(peek(position)?, b'e' | b'E') {
            let has_sign = matches!(peek(position + 1)?, b'+' | b'-');
            position = scan_digits(position + 1 + usize::from(has_sign))?;
        }
        Ok(position)
    }
}

/// In ASCII, `}` is two after `{`, and `]` is two after `[`.
fn closing_bracket(opening_bracket: u8) -> u8 {
    opening_bracket + 2
}

/// The position of the next quote, backslash or control character, or the length of the text if there is none.
#[inline(always)]
fn find_special_byte(text: &[u8], mut position: usize) -> usize {
    while let Some(chunk) = text.get(position..).and_then(<[u8]>::first_chunk::<32>) {
        // The baseline's instructions need no check at run time, so this is inlined.
        let found = dispatch!(Level::baseline(), simd => {
            let bytes = u8x32::simd_from(simd, *chunk);
            (bytes.simd_eq(b'"') | bytes.simd_eq(b'\\') | bytes.simd_lt(b' ')).to_bitmask()
        });
        if found != 0 {
            return position + found.trailing_zeros() as usize;
        }
        position += 32;
    }
    while text.get(position).is_some_and(|&byte| byte >= b' ' && byte != b'"' && byte != b'\\') {
        position += 1;
    }
    position
}

/// Whether all of `text` is one JSON object. Invalid UTF-8 and lone surrogates are ignored.
pub(super) fn is_object(text: &[u8]) -> bool {
    text.first() == Some(&b'{')
        && Scanner::new(text, usize::MAX).scan_record(0, &mut Envelope::default()) == Ok(text.len())
}
