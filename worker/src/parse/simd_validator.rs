//! Validates a payload of compact JSON, 64 bytes at a time. It works on masks with one bit for each byte, and needs no
//! branch for a string or a key.
//!
//! There are two passes. The first, in `simd_strings`, checks the strings and copies the text with each string reduced
//! to a single quote. That leaves about a sixth of the bytes, which are called *tokens* here. The second pass checks
//! the brackets and the grammar of the tokens.
//!
//! The validator rejects some valid JSON: white space, fractions, signs, lone surrogates and deep nesting. The general
//! scanner then handles the record. It never accepts JSON that the scanner would reject, provided that the caller
//! checks for control characters. The caller must also check UTF-8.

use std::hint::select_unpredictable;
use std::ops::Range;

use fearless_simd::{prelude::*, u8x64};

use crate::parse::simd_strings::{Scratch, collapse_strings};
use crate::runtime::simd::{load, low_bits, set_bits};

/// Whether `text[value]` is one object or array that is nested at most `max_depth` deep.
#[inline(always)]
pub(super) fn is_valid<S: Simd>(
    simd: S,
    text: &[u8],
    value: Range<usize>,
    max_depth: usize,
    scratch: &mut Scratch,
) -> bool {
    let Some(token_count) = collapse_strings(simd, text, value, scratch) else { return false };
    let tokens = &scratch.tokens;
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
