//! Validates a payload of compact JSON, 64 bytes at a time. It works on masks with one bit for each byte, and needs no
//! branch for a string or a key.
//!
//! There are two passes. The first checks the strings, and copies the text with each string reduced to a single quote.
//! That leaves about a sixth of the bytes, which are called *tokens* here. The second pass checks the brackets and the
//! grammar of the tokens.
//!
//! The validator rejects some valid JSON: white space, fractions, signs, lone surrogates and deep nesting. The general
//! scanner then handles the record. It never accepts JSON that the scanner would reject, provided that the caller
//! checks for control characters. The caller must also check UTF-8.

use std::hint::select_unpredictable;
use std::ops::Range;

use fearless_simd::{prelude::*, u8x64};

use crate::parse::escape::Escape;
use crate::runtime::simd::{compress, load, prefetch, set_bits};

/// Whether `text[value]` is one object or array that is nested at most `max_depth` deep. `tokens` is scratch space that
/// the caller keeps between calls.
#[inline(always)]
pub(super) fn is_valid<S: Simd>(
    simd: S,
    text: &[u8],
    value: Range<usize>,
    max_depth: usize,
    tokens: &mut Vec<u8>,
) -> bool {
    // Whole vectors are stored and loaded past the last token.
    if tokens.len() < value.len() + 128 {
        tokens.resize(value.len() + 128, 0);
    }
    let Some(token_count) = collapse_strings(simd, text, value, tokens) else { return false };
    let mut brackets = BracketStack { stack: 1, all_stacks: 0, mismatch: 0, times_empty: 0 };
    // A value must come first, so start as if a colon had come before.
    let mut grammar = Grammar { separators: PreviousMask(1 << 63), ..Default::default() };
    let mut grammar_is_valid = true;
    for position in (0..token_count).step_by(64) {
        let rest = &tokens[position..];
        let in_range = low_bits(token_count - position);
        let bytes = load(simd, rest);
        // In ASCII, setting the bit 0x20 turns a square bracket into a curly one.
        let openers = (bytes | 0x20).simd_eq(b'{').to_bitmask();
        let closers = (bytes | 0x20).simd_eq(b'}').to_bitmask();
        let in_object = brackets.advance(rest, (openers | closers) & in_range);
        let (errors, literal_starts) = grammar.check(bytes, openers, closers, in_object);
        // This uses `&` and not `&&`, to avoid branches.
        grammar_is_valid &= set_bits(literal_starts & in_range)
            .fold(errors & in_range == 0, |valid, start| valid & starts_with_literal(&rest[start..]));
    }
    // The first bracket must be closed by the last byte, and not before.
    let is_one_container = matches!(tokens[..token_count], [b'{' | b'[', .., b'}' | b']'])
        && (brackets.stack, brackets.times_empty) == (1, 1);
    grammar_is_valid && is_one_container && brackets.mismatch & 1 == 0 && brackets.all_stacks < 2 << max_depth.min(62)
}

/// The first pass. Copies `text[value]` to `tokens`, except that of each string only the closing quote is kept. Returns
/// the number of bytes copied, or `None` if a string is not closed or has an invalid escape.
#[inline(always)]
fn collapse_strings<S: Simd>(simd: S, text: &[u8], value: Range<usize>, tokens: &mut [u8]) -> Option<usize> {
    let mut token_count = 0;
    // All ones if the previous 64 bytes ended inside a string, and zero otherwise.
    let mut starts_in_string = 0;
    let mut last_escape_end = 0;
    for position in value.clone().step_by(64) {
        prefetch(text, position + 4096);
        let bytes = load(simd, &text[position..]);
        let in_range = low_bits(value.end - position);
        let mut quotes = bytes.simd_eq(b'"').to_bitmask() & in_range;
        let backslashes = bytes.simd_eq(b'\\').to_bitmask() & in_range;
        if backslashes != 0 || last_escape_end > position {
            quotes &= !escaped_bytes(&text[..value.end], position, backslashes, &mut last_escape_end)?;
        }
        // This covers each string from its opening quote up to, but not including, its closing quote.
        let in_string = prefix_xor(quotes) ^ starts_in_string;
        starts_in_string = (in_string as i64 >> 63) as u64;
        let kept = !in_string & in_range;
        compress(bytes, kept, tokens[token_count..].first_chunk_mut()?);
        token_count += kept.count_ones() as usize;
    }
    (starts_in_string == 0).then_some(token_count)
}

/// Returns the mask of the escaped bytes among the 64 from `position`, or `None` if an escape is invalid.
/// `last_escape_end` carries over between calls, because an escape can reach into the next 64 bytes.
#[inline(always)]
fn escaped_bytes(text: &[u8], position: usize, backslashes: u64, last_escape_end: &mut usize) -> Option<u64> {
    /// For each byte, whether a backslash and that byte are a complete escape.
    const IS_SHORT_ESCAPE: [bool; 256] = {
        let mut table = [false; 256];
        let mut remaining = br#""\/bfnrt"#.as_slice();
        while let [byte, rest @ ..] = remaining {
            table[*byte as usize] = true;
            remaining = rest;
        }
        table
    };
    let mut escaped = u64::from(*last_escape_end > position);
    for bit in set_bits(backslashes) {
        let backslash = position + bit;
        // A backslash inside the previous escape does not start a new one.
        if backslash >= *last_escape_end {
            let is_short = IS_SHORT_ESCAPE[usize::from(*text.get(backslash + 1)?)];
            *last_escape_end = backslash + if is_short { 2 } else { unicode_escape_length(&text[backslash..])? };
            escaped |= 2 << bit;
        }
    }
    Some(escaped)
}

/// The length of the `\u` escape or surrogate pair at the start of `text`. `None` if it is invalid or a lone surrogate.
#[inline(always)]
fn unicode_escape_length(text: &[u8]) -> Option<usize> {
    let [_, b'u', hex_digits @ ..] = text.first_chunk::<6>()? else { return None };
    if !hex_digits.iter().all(u8::is_ascii_hexdigit) {
        return None;
    }
    // Every surrogate starts with `d` or `D`.
    let escape = if hex_digits[0] | 0x20 == b'd' { Escape::classify(text) } else { Escape::Other };
    match escape {
        Escape::SurrogatePair => Some(12),
        Escape::Other => Some(6),
        Escape::LoneSurrogate => None,
    }
}

/// Tracks the open brackets, as a stack of bits.
struct BracketStack {
    /// A sentinel 1, followed by one bit for each open bracket: 1 for a curly one and 0 for a square one. The lowest
    /// bit is the innermost bracket.
    stack: u64,
    /// The bitwise OR of all values that `stack` has had. Its highest bit shows the greatest depth.
    all_stacks: u64,
    /// The lowest bit is set if a bracket was closed by one of the other kind.
    mismatch: u64,
    /// How many times the last open bracket was closed.
    times_empty: u64,
}

impl BracketStack {
    /// Applies the `brackets` among the next 64 tokens. Returns the mask of the tokens whose innermost bracket is
    /// curly.
    #[inline(always)]
    fn advance(&mut self, tokens: &[u8], brackets: u64) -> u64 {
        let mut in_object = (self.stack & 1).wrapping_neg();
        for bit in set_bits(brackets) {
            let byte = u64::from(tokens[bit]);
            // In ASCII, bit 1 is set in `[` and `{`, and bit 5 is set in `{` and `}`.
            let is_opener = byte >> 1 & 1;
            let is_curly = byte >> 5 & 1;
            let before = self.stack;
            self.stack = select_unpredictable(is_opener == 1, before << 1 | is_curly, before >> 1);
            self.all_stacks |= self.stack;
            self.mismatch |= !is_opener & (before ^ is_curly);
            self.times_empty += u64::from(self.stack <= 1);
            // If the kind of the innermost bracket has changed, flip the mask from this token on.
            in_object ^= ((before ^ self.stack) & 1).wrapping_neg() << bit;
        }
        in_object
    }
}

/// Checks the order of the tokens. In JSON without white space, whether a token is allowed depends only on the token
/// before it, once keys have been told from values. Each field remembers one class of token from the previous 64.
#[derive(Default)]
struct Grammar {
    openers: PreviousMask,
    /// Colons and commas.
    separators: PreviousMask,
    /// Opening brackets and commas of objects.
    before_keys: PreviousMask,
    keys: PreviousMask,
    /// The bytes of numbers and literals, and any bytes that belong to no other class.
    scalars: PreviousMask,
    digits: PreviousMask,
    leading_zeros: PreviousMask,
}

impl Grammar {
    /// Checks the next 64 tokens. Returns the mask of those that are not allowed where they are, and the mask of those
    /// at which the caller must find `true`, `false` or `null`.
    #[inline(always)]
    fn check<S: Simd>(&mut self, bytes: u8x64<S>, openers: u64, closers: u64, in_object: u64) -> (u64, u64) {
        let strings = bytes.simd_eq(b'"').to_bitmask();
        let colons = bytes.simd_eq(b':').to_bitmask();
        let commas = bytes.simd_eq(b',').to_bitmask();
        let zeros = bytes.simd_eq(b'0').to_bitmask();
        let digits = (bytes - b'0').simd_lt(10).to_bitmask();

        let scalars = !(strings | openers | closers | colons | commas);
        let scalar_starts = scalars & !self.scalars.following(scalars);
        let after_opener = self.openers.following(openers);
        let closes_empty = closers & after_opener;
        let value_expected = after_opener | self.separators.following(colons | commas);
        let key_expected = self.before_keys.following((openers | commas) & in_object);

        // A key or a value starts exactly where one is expected, unless the container is empty.
        let errors = (value_expected ^ (strings | openers | scalar_starts | closes_empty))
            // A key is a string.
            | key_expected & !(strings | closes_empty)
            // A colon follows every key, and nothing else.
            | (colons ^ self.keys.following(key_expected & strings))
            // Within a scalar, only a digit follows a digit.
            | scalars & !digits & self.digits.following(digits)
            // A number that starts with 0 ends there.
            | scalars & self.leading_zeros.following(zeros & scalar_starts);
        (errors, scalar_starts & !digits)
    }
}

/// A mask of the previous 64 tokens.
#[derive(Default)]
struct PreviousMask(u64);

impl PreviousMask {
    /// Returns the tokens that directly follow one in `mask`, or follow the last one of the previous mask. Remembers
    /// `mask` for the next call.
    #[inline(always)]
    fn following(&mut self, mask: u64) -> u64 {
        mask << 1 | std::mem::replace(&mut self.0, mask) >> 63
    }
}

/// Whether `tokens` starts with `true`, `false` or `null`, followed by a comma or a closing bracket.
#[inline(always)]
fn starts_with_literal(tokens: &[u8]) -> bool {
    let Some(&[a, b, c, d, fifth, sixth]) = tokens.first_chunk() else { return false };
    let first_four = [a, b, c, d];
    let is_false = (first_four == *b"fals") & (fifth == b'e');
    let next = select_unpredictable(is_false, sixth, fifth);
    (is_false | (first_four == *b"true") | (first_four == *b"null")) & ((next == b',') | (next | 0x20 == b'}'))
}

/// The mask of the first `count` bytes, or of all 64 if `count` is larger. `count` must not be zero.
#[inline(always)]
fn low_bits(count: usize) -> u64 {
    u64::MAX >> 64usize.saturating_sub(count)
}

/// Replaces each bit with the XOR of itself and all lower bits.
#[inline(always)]
fn prefix_xor(mask: u64) -> u64 {
    [1, 2, 4, 8, 16, 32].into_iter().fold(mask, |mask, shift| mask ^ mask << shift)
}
