//! The first pass of the payload's validator: checks the strings, and reduces each to its closing quote.
//!
//! Its loop calls no function, so that all of its state stays in registers. What needs one is left until after the
//! loop.

use std::ops::Range;

use fearless_simd::{prelude::*, u8x64};

use crate::parse::escape::Escape;
use crate::runtime::simd::{compress, load, low_bits, prefetch, set_bits};

const EVEN_BITS: u64 = 0x5555_5555_5555_5555;

/// Memory that the caller keeps between calls.
#[derive(Default)]
pub(super) struct Scratch {
    /// The text without the contents of its strings. Whole vectors are stored and loaded past its end.
    pub tokens: Vec<u8>,
    /// The position of each 64 bytes that have the `u` of a Unicode escape, and the mask of those letters.
    unicode_escapes: Vec<(usize, u64)>,
}

/// Copies `text[value]` to the tokens, except that of each string only the closing quote is kept. Returns the number of
/// bytes copied, or `None` if a string is not closed or has an invalid escape.
#[inline(always)]
pub(super) fn collapse_strings<S: Simd>(
    simd: S,
    text: &[u8],
    value: Range<usize>,
    scratch: &mut Scratch,
) -> Option<usize> {
    if scratch.tokens.len() < value.len() + 128 {
        scratch.tokens.resize(value.len() + 128, 0);
        scratch.unicode_escapes.resize(value.len() / 64 + 2, (0, 0));
    }
    let mut pass = Pass {
        tokens: &mut scratch.tokens,
        unicode_escapes: &mut scratch.unicode_escapes,
        token_count: 0,
        unicode_count: 0,
        starts_in_string: 0,
        starts_escaped: 0,
        invalid_escapes: 0,
    };
    let (chunks, remainder) = text[value.clone()].as_chunks();
    let mut position = value.start;
    for chunk in chunks {
        prefetch(chunk, 4096);
        pass.advance(u8x64::simd_from(simd, *chunk), position, u64::MAX)?;
        position += 64;
    }
    if !remainder.is_empty() {
        pass.advance(load(simd, &text[position..]), position, low_bits(remainder.len()))?;
    }
    let is_valid = pass.starts_in_string | pass.invalid_escapes == 0
        && unicode_escapes_are_valid(&text[..value.end], &pass.unicode_escapes[..pass.unicode_count]);
    is_valid.then_some(pass.token_count)
}

struct Pass<'a> {
    tokens: &'a mut [u8],
    unicode_escapes: &'a mut [(usize, u64)],
    token_count: usize,
    unicode_count: usize,
    /// All ones if the previous 64 bytes ended inside a string, and zero otherwise.
    starts_in_string: u64,
    /// 1 if the previous 64 bytes ended with a backslash that starts an escape, and 0 otherwise.
    starts_escaped: u64,
    /// Not zero if a backslash was followed by a byte that starts no escape.
    invalid_escapes: u64,
}

impl Pass<'_> {
    /// Takes those of the 64 bytes from `position` that are `in_range`.
    #[inline(always)]
    fn advance<S: Simd>(&mut self, bytes: u8x64<S>, position: usize, in_range: u64) -> Option<()> {
        let mut quotes = bytes.simd_eq(b'"').to_bitmask() & in_range;
        let backslashes = bytes.simd_eq(b'\\').to_bitmask() & in_range;
        if backslashes | self.starts_escaped != 0 {
            let escaped = self.escaped_bytes(backslashes) & in_range;
            let unicode = bytes.simd_eq(b'u').to_bitmask() & escaped;
            let is_letter = bytes.simd_eq(b'n')
                | bytes.simd_eq(b'r')
                | bytes.simd_eq(b't')
                | bytes.simd_eq(b'b')
                | bytes.simd_eq(b'f');
            let short = (is_letter | bytes.simd_eq(b'/')).to_bitmask() | quotes | backslashes;
            self.invalid_escapes |= escaped & !(short | unicode);
            *self.unicode_escapes.get_mut(self.unicode_count)? = (position, unicode);
            self.unicode_count += usize::from(unicode != 0);
            quotes &= !escaped;
        }
        // This covers each string from its opening quote up to, but not including, its closing quote.
        let in_string = prefix_xor(quotes) ^ self.starts_in_string;
        self.starts_in_string = (in_string as i64 >> 63) as u64;
        let kept = !in_string & in_range;
        compress(bytes, kept, self.tokens.get_mut(self.token_count..)?.first_chunk_mut()?);
        self.token_count += kept.count_ones() as usize;
        Some(())
    }

    /// The mask of the bytes that follow a backslash which starts an escape. In a run, every other backslash does.
    #[inline(always)]
    fn escaped_bytes(&mut self, backslashes: u64) -> u64 {
        let runs = backslashes & !self.starts_escaped;
        // Adding a run's first bit to it clears the whole run.
        let runs_from_even_bits = runs & !runs.wrapping_add(runs & !(runs << 1) & EVEN_BITS);
        let escape_starts = runs & (runs_from_even_bits ^ !EVEN_BITS);
        escape_starts << 1 | std::mem::replace(&mut self.starts_escaped, escape_starts >> 63)
    }
}

#[inline(always)]
fn unicode_escapes_are_valid(text: &[u8], escapes: &[(usize, u64)]) -> bool {
    let mut checked_until = 0;
    for &(position, letters) in escapes {
        for backslash in set_bits(letters).map(|bit| position + bit - 1) {
            // The second half of a surrogate pair has been checked with the first.
            if backslash >= checked_until {
                let Some(length) = unicode_escape_length(&text[backslash..]) else { return false };
                checked_until = backslash + length;
            }
        }
    }
    true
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

/// Replaces each bit with the XOR of itself and all lower bits.
#[inline(always)]
fn prefix_xor(mask: u64) -> u64 {
    [1, 2, 4, 8, 16, 32].into_iter().fold(mask, |mask, shift| mask ^ mask << shift)
}
