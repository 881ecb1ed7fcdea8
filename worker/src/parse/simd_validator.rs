//! Validates compact JSON 64 bytes at a time, with one bit for each byte and no branch for a string or a key.
//! A first pass squeezes every string down to one quote, which leaves a second pass a sixth of the bytes.
//!
//! It may decline valid JSON (white space, a fraction, a sign, a lone surrogate, deep nesting), which the general
//! scanner then reads. It never accepts what that would not. Control characters and UTF-8 are for its caller.

use std::hint::select_unpredictable;
use std::ops::Range;

use fearless_simd::{prelude::*, u8x64};

use super::scanner::Escape;
use crate::runtime::simd::{bits, compress, load, prefetch};

/// Whether `text[value]` is one object or array that is nested at most `max_depth` deep. `tokens` is scratch.
#[inline(always)]
pub(super) fn is_valid<S: Simd>(
    simd: S,
    text: &[u8],
    value: Range<usize>,
    max_depth: usize,
    tokens: &mut Vec<u8>,
) -> bool {
    if tokens.len() < value.len() + 128 {
        tokens.resize(value.len() + 128, 0);
    }
    let Some(count) = squeeze(simd, text, value, tokens) else { return false };
    let mut nesting = Nesting { stack: 1, deepest: 0, wrong: 0, ends: 0 };
    // A value may come first, as it may after a colon.
    let mut grammar = Grammar { separator: Previous(1 << 63), ..Default::default() };
    let mut sound = true;
    for at in (0..count).step_by(64) {
        let (rest, ours) = (&tokens[at..], first(count - at));
        let bytes = load(simd, rest);
        // In ASCII, one bit makes a square bracket curly.
        let openers = (bytes | 0x20).simd_eq(b'{').to_bitmask();
        let closers = (bytes | 0x20).simd_eq(b'}').to_bitmask();
        let in_object = nesting.follow(rest, (openers | closers) & ours);
        let (errors, words) = grammar.check(bytes, openers, closers, in_object);
        sound &= bits(words & ours).fold(errors & ours == 0, |sound, at| sound & is_word(&rest[at..]));
    }
    // The first bracket is closed by the last byte, and by no other.
    let enclosed = matches!(tokens[..count], [b'{' | b'[', .., b'}' | b']']) && (nesting.stack, nesting.ends) == (1, 1);
    sound && enclosed && nesting.wrong & 1 == 0 && nesting.deepest < 2 << max_depth.min(62)
}

/// Copies all but the strings, of which the closing quotes stay. Gives the count, if every string is sound.
#[inline(always)]
fn squeeze<S: Simd>(simd: S, text: &[u8], value: Range<usize>, tokens: &mut [u8]) -> Option<usize> {
    let (mut count, mut in_string, mut escapes_end) = (0, 0, 0);
    for at in value.clone().step_by(64) {
        prefetch(text, at + 4096);
        let (bytes, ours) = (load(simd, &text[at..]), first(value.end - at));
        let mut quotes = bytes.simd_eq(b'"').to_bitmask() & ours;
        let backslashes = bytes.simd_eq(b'\\').to_bitmask() & ours;
        if backslashes != 0 || escapes_end > at {
            quotes &= !escaped(&text[..value.end], at, backslashes, &mut escapes_end)?;
        }
        let strings = prefix_xor(quotes) ^ in_string;
        in_string = (strings as i64 >> 63) as u64;
        let kept = !strings & ours;
        compress(bytes, kept, tokens[count..].first_chunk_mut()?);
        count += kept.count_ones() as usize;
    }
    (in_string == 0).then_some(count)
}

/// The bytes from `at` that a backslash escapes, if every escape is sound. `end` is where the last one ended.
#[inline(always)]
fn escaped(text: &[u8], at: usize, backslashes: u64, end: &mut usize) -> Option<u64> {
    const SHORT: [bool; 256] = {
        let (mut short, mut bytes) = ([false; 256], br#""\/bfnrt"#.as_slice());
        while let [byte, rest @ ..] = bytes {
            (short[*byte as usize], bytes) = (true, rest);
        }
        short
    };
    let mut escaped = u64::from(*end > at);
    for bit in bits(backslashes) {
        if at + bit >= *end {
            let short = SHORT[usize::from(*text.get(at + bit + 1)?)];
            *end = at + bit + if short { 2 } else { unicode_escape(&text[at + bit..])? };
            escaped |= 2 << bit;
        }
    }
    Some(escaped)
}

/// Its length.
#[inline(always)]
fn unicode_escape(text: &[u8]) -> Option<usize> {
    let [_, b'u', hex @ ..] = text.first_chunk::<6>()? else { return None };
    hex.iter().all(u8::is_ascii_hexdigit).then_some(())?;
    match if hex[0] | 0x20 == b'd' { Escape::of(text) } else { Escape::Other } {
        Escape::Pair => Some(12),
        Escape::Other => Some(6),
        Escape::LoneSurrogate => None,
    }
}

struct Nesting {
    /// A one, and below it a bit for each open bracket: whether it is curly.
    stack: u64,
    /// All stacks so far, laid over each other.
    deepest: u64,
    /// Its lowest bit says that a bracket has closed one of the other kind.
    wrong: u64,
    /// How often no bracket was left open.
    ends: u64,
}

impl Nesting {
    /// The bytes whose innermost bracket is curly.
    #[inline(always)]
    fn follow(&mut self, text: &[u8], brackets: u64) -> u64 {
        let mut in_object = (self.stack & 1).wrapping_neg();
        for bit in bits(brackets) {
            let byte = u64::from(text[bit]);
            let (opens, curly, before) = (byte >> 1 & 1, byte >> 5 & 1, self.stack);
            self.stack = select_unpredictable(opens == 1, before << 1 | curly, before >> 1);
            self.deepest |= self.stack;
            self.wrong |= !opens & (before ^ curly);
            self.ends += u64::from(self.stack <= 1);
            in_object ^= ((before ^ self.stack) & 1).wrapping_neg() << bit;
        }
        in_object
    }
}

/// JSON without white space is a rule about neighbours, once keys are told from values.
#[derive(Default)]
struct Grammar {
    opener: Previous,
    separator: Previous,
    before_key: Previous,
    key: Previous,
    scalar: Previous,
    digit: Previous,
    leading_zero: Previous,
}

impl Grammar {
    /// The bytes that cannot stand where they do, and those at which a word must begin.
    #[inline(always)]
    fn check<S: Simd>(&mut self, bytes: u8x64<S>, openers: u64, closers: u64, in_object: u64) -> (u64, u64) {
        let strings = bytes.simd_eq(b'"').to_bitmask();
        let colons = bytes.simd_eq(b':').to_bitmask();
        let commas = bytes.simd_eq(b',').to_bitmask();
        let zeros = bytes.simd_eq(b'0').to_bitmask();
        let digits = (bytes - b'0').simd_lt(10).to_bitmask();

        let scalars = !(strings | openers | closers | colons | commas);
        let scalar_starts = scalars & !self.scalar.after(scalars);
        let after_opener = self.opener.after(openers);
        let empty = closers & after_opener;
        let value_due = after_opener | self.separator.after(colons | commas);
        let key_due = self.before_key.after((openers | commas) & in_object);

        let errors = (value_due ^ (strings | openers | scalar_starts | empty))
            | key_due & !(strings | empty)
            | (colons ^ self.key.after(key_due & strings))
            | scalars & !digits & self.digit.after(digits)
            | scalars & self.leading_zero.after(zeros & scalar_starts);
        (errors, scalar_starts & !digits)
    }
}

/// A mask of the previous 64 bytes.
#[derive(Default)]
struct Previous(u64);

impl Previous {
    /// The bytes that follow one in `mask`.
    #[inline(always)]
    fn after(&mut self, mask: u64) -> u64 {
        mask << 1 | std::mem::replace(&mut self.0, mask) >> 63
    }
}

/// Whether `text` begins with `true`, `false` or `null`, and then a comma or a closing bracket.
#[inline(always)]
fn is_word(text: &[u8]) -> bool {
    let Some(&[a, b, c, d, e, f]) = text.first_chunk() else { return false };
    let long = ([a, b, c, d] == *b"fals") & (e == b'e');
    let next = select_unpredictable(long, f, e);
    (long | ([a, b, c, d] == *b"true") | ([a, b, c, d] == *b"null")) & ((next == b',') | (next | 0x20 == b'}'))
}

/// The mask of the first `count` bytes, which is not zero.
#[inline(always)]
fn first(count: usize) -> u64 {
    u64::MAX >> 64usize.saturating_sub(count)
}

/// Each bit becomes the parity of the bits up to it.
#[inline(always)]
fn prefix_xor(mask: u64) -> u64 {
    [1, 2, 4, 8, 16, 32].into_iter().fold(mask, |mask, shift| mask ^ mask << shift)
}
