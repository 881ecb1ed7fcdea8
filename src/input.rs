//! Text files that users supply, however their editor or shell saved them.

use std::io::Read;
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use serde::de::DeserializeOwned;

use crate::failure::{Failure, Result};

/// The text of `path`, or of stdin if that is `-`, with `\n` for every kind of line end.
pub fn text(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    let read = match path.to_str() {
        Some("-") => std::io::stdin().read_to_end(&mut bytes),
        _ => std::fs::File::open(path).and_then(|mut file| file.read_to_end(&mut bytes)),
    };
    read.map_err(|error| Failure::usage(format!("cannot read {}: {error}", name(path))))?;
    let (encoding, mark) = Encoding::for_bom(&bytes).unwrap_or(match bytes[..] {
        [1..=255, 0, ..] => (UTF_16LE, 0),
        [0, 1..=255, ..] => (UTF_16BE, 0),
        _ => (UTF_8, 0),
    });
    // A legacy code page cannot be told from another, and a wrong guess would change words silently.
    match encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark..]) {
        Some(text) if !text.contains('\0') => {
            Ok(text.replace("\r\n", "\n").replace('\r', "\n").replace(['\u{feff}', '\x1a'], ""))
        }
        _ => {
            let valid = str::from_utf8(&bytes).map_or_else(|error| error.valid_up_to(), |_| 0);
            let line = 1 + bytes[..valid].iter().filter(|byte| **byte == b'\n').count();
            Err(Failure::usage(format!("line {line} of {} is not UTF-8 or UTF-16 text; save it as UTF-8", name(path))))
        }
    }
}

/// The JSON values in `path`, which may stand one to a line or be spread over many.
pub fn json_values<T: DeserializeOwned>(what: &str, path: &Path) -> Result<Vec<T>> {
    parse_values(&text(path)?)
        .map_err(|error| Failure::usage(format!("{} holds something that is no {what}: {error}", name(path))))
}

pub fn parse_values<T: DeserializeOwned>(text: &str) -> serde_json::Result<Vec<T>> {
    serde_json::Deserializer::from_str(text).into_iter().collect()
}

fn name(path: &Path) -> String {
    if path == "-" { "stdin".into() } else { path.display().to_string() }
}
