//! The minimum and maximum of strings in Parquet's statistics. Long strings are truncated, in a way that keeps them
//! bounds.

/// Longer strings are truncated.
const MAX_BOUND_BYTES: usize = 64;

/// A lower or upper bound of some strings. It is valid UTF-8.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Bound {
    pub value: Vec<u8>,
    /// Whether `value` is known to be one of the strings.
    pub is_exact: bool,
}

impl Bound {
    /// A bound that is not greater than `min`.
    pub fn lower(min: &[u8]) -> Bound {
        Bound { value: truncate(min).into(), is_exact: min.len() <= MAX_BOUND_BYTES }
    }

    /// A bound that is not less than `max`.
    pub fn upper(max: &[u8]) -> Bound {
        if max.len() <= MAX_BOUND_BYTES {
            return Bound { value: max.into(), is_exact: true };
        }
        Bound { value: truncate_and_increment(max), is_exact: false }
    }
}

/// The longest prefix of `text` that is short enough and ends between two characters.
fn truncate(text: &[u8]) -> &[u8] {
    let prefix = &text[..text.len().min(MAX_BOUND_BYTES)];
    prefix.utf8_chunks().next().map_or(prefix, |chunk| chunk.valid().as_bytes())
}

/// A prefix of `text` with its last character incremented. If no character can be incremented, returns all of `text`.
fn truncate_and_increment(text: &[u8]) -> Vec<u8> {
    let mut prefix = String::from_utf8_lossy(truncate(text)).into_owned();
    while let Some(last) = prefix.pop() {
        // A range of characters skips the surrogates.
        if let Some(incremented) = (last..=char::MAX).nth(1) {
            prefix.push(incremented);
            return prefix.into();
        }
    }
    text.into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bounds_are_short_utf8_and_enclose_their_string() {
        let max_char = char::MAX.to_string();
        for text in [
            "".into(),
            "a".repeat(64),
            "a".repeat(65),
            "世".repeat(30),
            "\u{d7ff}".repeat(30),
            format!("a{}", max_char.repeat(30)),
        ] {
            let lower = String::from_utf8(Bound::lower(text.as_bytes()).value).unwrap();
            let upper = String::from_utf8(Bound::upper(text.as_bytes()).value).unwrap();
            assert!(lower <= text && text <= upper, "{text}");
            assert!(lower.len().max(upper.len()) <= MAX_BOUND_BYTES + 1, "{text}");
        }
        assert_eq!(Bound::upper(max_char.repeat(30).as_bytes()).value, max_char.repeat(30).as_bytes());
    }
}
