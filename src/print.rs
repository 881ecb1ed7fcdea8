//! Results, on stdout.

pub mod calendar;
#[cfg(feature = "sql")]
pub mod digest;
pub mod progress;
pub mod report;
pub mod rows;
pub mod sink;
pub mod table;

use std::borrow::Cow;
use std::io::Write;

use crate::failure::{Failure, Result};

/// One line for people.
pub fn line(text: impl AsRef<str>) -> Result {
    Ok(writeln!(std::io::stdout(), "{}", visible(text.as_ref()))?)
}

/// One line for programs, in one write, so that the lines of parallel processes do not mix.
pub fn json(value: &impl serde::Serialize) -> Result {
    let mut line = serde_json::to_vec(value).map_err(Failure::failed)?;
    line.push(b'\n');
    Ok(std::io::stdout().write_all(&line)?)
}

/// `text` with its control characters spelled out, so that a stranger's words cannot steer the terminal.
pub fn visible(text: &str) -> Cow<'_, str> {
    let steers = |it: char| it.is_control() || matches!(it, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    if !text.contains(steers) {
        return text.into();
    }
    text.chars().map(|it| if steers(it) { it.escape_default().to_string() } else { it.into() }).collect()
}

/// With thousands separators.
pub fn number(number: u64) -> String {
    indicatif::HumanCount(number).to_string()
}

/// `1 hour`, `2 hours`.
pub fn counted(count: u64, noun: &str) -> String {
    format!("{} {noun}{}", number(count), if count == 1 { "" } else { "s" })
}
