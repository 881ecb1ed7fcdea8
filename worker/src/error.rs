//! The reasons why an hour cannot be converted, grouped by what the caller should do about them.

use std::io;
use std::time::Duration;

/// Why an attempt to convert an hour failed. The variant decides whether the hour is tried again.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub(crate) enum HourError {
    /// Connecting to the source failed. Retry, but only a few times if the source has never answered this job.
    #[error("{0}")]
    Unreachable(String),
    /// The source accepted the connection and then sent nothing. This is treated like `Unreachable` if the source has
    /// never answered this job, and like `Transient` otherwise.
    #[error("{0}")]
    NoResponse(String),
    /// The source or the network failed. Retry, after waiting at least `retry_after` if the source asked for that.
    #[error("{cause}")]
    Transient { cause: String, retry_after: Option<Duration> },
    /// The bytes are not a valid archive file. Retry a download, since a server may send better bytes the next time,
    /// but not a file in a folder.
    #[error("{0}")]
    BadContent(String),
    /// Retrying would not help. The hour fails.
    #[error("{0}")]
    Permanent(String),
    /// Every other hour of the job would fail on this worker too.
    #[error("{0}")]
    Blocked(String),
}

impl HourError {
    /// A [`HourError::Transient`] for which the source did not say how long to wait.
    pub(crate) fn transient(cause: impl Into<String>) -> HourError {
        HourError::Transient { cause: cause.into(), retry_after: None }
    }
}

/// The message for a worker that does not find the job's lake at `location`.
pub(crate) fn different_lake_message(location: &str) -> String {
    format!(
        "this worker sees a different disk at {location} than the machine that plans the job; \
         all of them need one shared volume at that path, or a lake on s3://"
    )
}

impl From<ghlake_delta::Error> for HourError {
    fn from(error: ghlake_delta::Error) -> HourError {
        HourError::Blocked(error.to_string())
    }
}

impl From<tokio::task::JoinError> for HourError {
    fn from(error: tokio::task::JoinError) -> HourError {
        HourError::Permanent(format!("the conversion stopped, which is a bug in ghlake: {error}"))
    }
}

impl From<parquet::errors::ParquetError> for HourError {
    fn from(error: parquet::errors::ParquetError) -> HourError {
        HourError::Permanent(format!("cannot encode Parquet: {error}"))
    }
}

/// The decompressors only pass on I/O errors, so an error of the source travels through them wrapped in one.
impl From<HourError> for io::Error {
    fn from(error: HourError) -> io::Error {
        io::Error::other(error)
    }
}

/// Unwraps an error of the source. Any other I/O error comes from a decompressor, and so is about the file's content.
impl From<io::Error> for HourError {
    fn from(error: io::Error) -> HourError {
        match error.downcast::<HourError>() {
            Ok(wrapped) => wrapped,
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                HourError::BadContent("the compressed file is truncated".into())
            }
            Err(error) => HourError::BadContent(format!("the compressed file is corrupt: {error}")),
        }
    }
}
