//! Recognizes the JSON escapes of UTF-16 surrogates, which are valid only in pairs.

/// The kind of an escape sequence in a JSON string.
#[derive(PartialEq, Eq)]
pub(super) enum Escape {
    /// Two `\u` escapes that together are one character. They take 12 bytes.
    SurrogatePair,
    /// A `\u` escape of a surrogate that lacks its other half.
    LoneSurrogate,
    /// Any other escape, valid or not.
    Other,
}

impl Escape {
    /// Classifies the escape at the start of `text`.
    pub fn classify(text: &[u8]) -> Escape {
        match code_unit_at(text, 0) {
            Some(0xd800..=0xdbff) if matches!(code_unit_at(text, 6), Some(0xdc00..=0xdfff)) => Escape::SurrogatePair,
            Some(0xd800..=0xdfff) => Escape::LoneSurrogate,
            _ => Escape::Other,
        }
    }
}

/// The value of the `\uXXXX` escape at `position`, if there is one.
fn code_unit_at(text: &[u8], position: usize) -> Option<u32> {
    let [b'\\', b'u', hex_digits @ ..] = text.get(position..position + 6)? else { return None };
    let mut code_unit = 0;
    for &digit in hex_digits {
        code_unit = code_unit << 4 | char::from(digit).to_digit(16)?;
    }
    Some(code_unit)
}
