//! Formats numbers and untrusted text for people to read.

use std::borrow::Cow;

/// Replaces control characters by escapes such as `\n`, so that untrusted text cannot send commands to the terminal.
pub fn escape_control_characters(text: &str) -> Cow<'_, str> {
    if !text.contains(needs_escape) {
        return text.into();
    }
    let mut escaped = String::new();
    for character in text.chars() {
        if needs_escape(character) {
            escaped.extend(character.escape_default());
        } else {
            escaped.push(character);
        }
    }
    escaped.into()
}

/// The ranges are Unicode's line and paragraph separators, and the characters that change the direction of text.
fn needs_escape(character: char) -> bool {
    character.is_control() || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Formats a number with thousands separators.
pub fn format_number(number: u64) -> String {
    indicatif::HumanCount(number).to_string()
}

/// Formats a count with its noun in the singular or plural: `1 hour`, `2 hours`.
pub fn format_count(count: u64, noun: &str) -> String {
    format!("{} {noun}{}", format_number(count), if count == 1 { "" } else { "s" })
}

/// Formats a size in decimal units, such as `1.5 MB`.
pub fn format_size(bytes: u64) -> String {
    bytesize::ByteSize(bytes).display().si().to_string()
}
