//! Strict parsing of the numbers in dates and times.

use std::ops::RangeInclusive;

/// Parses `text` if it consists only of ASCII digits and its length is in `allowed_lengths`. Unlike `str::parse`, this
/// does not accept a sign.
pub(crate) fn parse_digits(text: &str, allowed_lengths: RangeInclusive<usize>) -> Option<u32> {
    if !allowed_lengths.contains(&text.len()) || !text.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    text.parse().ok()
}
