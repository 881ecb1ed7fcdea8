//! Mending text that JSON cannot hold, so that a reader sees what stood there.

use std::io::Write;

use super::scanner::Escape;

/// A copy of `record`, which has the form of JSON, whose strings show a byte that is not UTF-8 as the
/// text `\x9f` and a lone surrogate as the text `\ud83d`.
pub(super) fn repair(record: &[u8]) -> Vec<u8> {
    let mut mended = Vec::with_capacity(record.len() + 64);
    for chunk in record.utf8_chunks() {
        let mut rest = chunk.valid().as_bytes();
        while let Some(at) = memchr::memchr(b'\\', rest) {
            let escape = Escape::of(&rest[at..]);
            let end = rest.len().min(at + if escape == Escape::Pair { 12 } else { 2 });
            mended.extend_from_slice(&rest[..at]);
            if escape == Escape::LoneSurrogate {
                mended.push(b'\\');
            }
            mended.extend_from_slice(&rest[at..end]);
            rest = &rest[end..];
        }
        mended.extend_from_slice(rest);
        for byte in chunk.invalid() {
            let _ = write!(mended, "\\\\x{byte:02x}");
        }
    }
    mended
}
