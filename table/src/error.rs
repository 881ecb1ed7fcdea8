//! What can go wrong with a lake, by what the caller should do about it.

use std::fmt::Display;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The place is no lake that ghlake can use: the user must name another.
    #[error("{0}")]
    Unusable(String),
    /// The table has no such version, or the lake no such table.
    #[error("{0}")]
    NotFound(String),
    /// The lake is sound, and does not allow what was asked.
    #[error("{0}")]
    Refused(String),
    /// Reading or writing failed. Trying again may help.
    #[error("cannot {action}: {cause}")]
    Io { action: String, cause: String },
    /// A log entry was sent, and the lake does not say whether it landed.
    #[error("the commit may or may not have landed ({0}); run the same command again to settle it")]
    Unknown(String),
}

impl Error {
    pub fn io(action: impl Display, cause: &(dyn std::error::Error + 'static)) -> Error {
        Error::Io { action: action.to_string(), cause: causes(cause) }
    }
}

/// An error and its causes on one line, each said once.
pub fn causes(error: &(dyn std::error::Error + 'static)) -> String {
    let mut line = String::new();
    for cause in std::iter::successors(Some(error), |error| error.source()) {
        // The Delta kernel puts a backtrace into its messages when `RUST_BACKTRACE` is set.
        let text = cause.to_string();
        let text = text.split("\n   0: ").next().unwrap_or_default().split_whitespace().collect::<Vec<_>>().join(" ");
        if !line.contains(&text) {
            line += if line.is_empty() { "" } else { ": " };
            line += &text;
        }
    }
    line
}

/// Says what was being done when a library failed.
pub(crate) trait Doing<T> {
    fn doing(self, action: impl FnOnce() -> String) -> Result<T>;
}

impl<T, E: std::error::Error + 'static> Doing<T> for std::result::Result<T, E> {
    fn doing(self, action: impl FnOnce() -> String) -> Result<T> {
        self.map_err(|error| Error::io(action(), &error))
    }
}
