//! Repairs strings that are not valid Unicode, in a way that lets a reader see what the original had.

use std::io::Write;

use crate::parse::escape::Escape;

/// Returns a copy of `record`, which must have the syntax of JSON, with valid strings. In those strings, a byte that is
/// not UTF-8 becomes text such as `\x9f`, and a lone surrogate becomes text such as `\ud83d`.
pub(super) fn repair(record: &[u8]) -> Vec<u8> {
    let mut repaired = Vec::with_capacity(record.len() + 64);
    for chunk in record.utf8_chunks() {
        let mut rest = chunk.valid().as_bytes();
        while let Some(backslash) = memchr::memchr(b'\\', rest) {
            let escape = Escape::classify(&rest[backslash..]);
            let length = if escape == Escape::SurrogatePair { 12 } else { 2 };
            let end = rest.len().min(backslash + length);
            repaired.extend_from_slice(&rest[..backslash]);
            if escape == Escape::LoneSurrogate {
                // Escaping the backslash turns the escape into plain text.
                repaired.push(b'\\');
            }
            repaired.extend_from_slice(&rest[backslash..end]);
            rest = &rest[end..];
        }
        repaired.extend_from_slice(rest);
        for byte in chunk.invalid() {
            // Writing to a `Vec` cannot fail.
            let _ = write!(repaired, "\\\\x{byte:02x}");
        }
    }
    repaired
}
