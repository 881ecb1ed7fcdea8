//! Why an hour was not converted, by what to do about it.

use std::time::Duration;

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub(crate) enum Fault {
    /// No connection to the source: try again, but not for long if it has never answered.
    #[error("{0}")]
    Unreachable(String),
    /// A connection, but no answer: as `Unreachable` if it has never answered, and else as `Transient`.
    #[error("{0}")]
    Silent(String),
    /// The source or the network failed: try again, not before `wait` if the source names a time.
    #[error("{cause}")]
    Transient { cause: String, wait: Option<Duration> },
    /// The bytes are no sound archive file: a server may send better ones, a folder will not.
    #[error("{0}")]
    Content(String),
    /// Fail the hour.
    #[error("{0}")]
    Permanent(String),
    /// Any other hour of the job would fail on this worker too.
    #[error("{0}")]
    Blocked(String),
}

impl Fault {
    pub(crate) fn transient(cause: impl Into<String>) -> Fault {
        Fault::Transient { cause: cause.into(), wait: None }
    }
}

impl From<ghlake_table::Error> for Fault {
    fn from(error: ghlake_table::Error) -> Fault {
        Fault::Blocked(error.to_string())
    }
}

impl From<tokio::task::JoinError> for Fault {
    fn from(error: tokio::task::JoinError) -> Fault {
        Fault::Permanent(format!("the conversion stopped, which is a bug in ghlake: {error}"))
    }
}

impl From<parquet::errors::ParquetError> for Fault {
    fn from(error: parquet::errors::ParquetError) -> Fault {
        Fault::Permanent(format!("cannot encode Parquet: {error}"))
    }
}

/// A fault passes through the decompressors as an I/O error, and comes out as it went in.
impl From<Fault> for std::io::Error {
    fn from(fault: Fault) -> std::io::Error {
        std::io::Error::other(fault)
    }
}

impl From<std::io::Error> for Fault {
    fn from(error: std::io::Error) -> Fault {
        match error.downcast::<Fault>() {
            Ok(fault) => fault,
            Err(error) if error.kind() == std::io::ErrorKind::UnexpectedEof => {
                Fault::Content("the compressed file is truncated".into())
            }
            Err(error) => Fault::Content(format!("the compressed file is corrupt: {error}")),
        }
    }
}
