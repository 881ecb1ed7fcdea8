//! The client's error type, and how gRPC and Flight errors are turned into it.

use arrow_flight::error::FlightError;
use tonic::{Code, Status};

/// The category of an [`Error`]. It tells the caller what can be done about the error.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The request is invalid. Sending it again will not help.
    Invalid,
    /// The job, table or version does not exist.
    NotFound,
    /// The token is missing or wrong, or does not permit this call.
    Denied,
    /// The server could not be reached, or the connection broke. Trying again may help.
    Unreachable,
    /// The server failed to carry out the request, or refused to.
    Failed,
}

/// The error of a failed call. Its message is meant for people; a program should look at [`Error::kind`].
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

impl Error {
    /// Returns the category of this error.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    pub(crate) fn new(kind: ErrorKind, message: impl Into<String>) -> Error {
        Error { kind, message: message.into() }
    }

    /// The message gives only the root cause, because the errors around it say no more than "transport error".
    pub(crate) fn unreachable(url: &str, cause: &(dyn std::error::Error + 'static)) -> Error {
        let mut root_cause = cause;
        while let Some(source) = root_cause.source() {
            root_cause = source;
        }
        Error::new(ErrorKind::Unreachable, format!("cannot reach the server at {url}: {root_cause}"))
    }

    pub(crate) fn from_status(url: &str, status: Status) -> Error {
        // A status that the server sent has no source. One with a source was made locally, for a broken connection.
        if let Some(cause) = std::error::Error::source(&status) {
            return Error::unreachable(url, cause);
        }
        let kind = match status.code() {
            Code::InvalidArgument => ErrorKind::Invalid,
            Code::NotFound => ErrorKind::NotFound,
            Code::Unauthenticated | Code::PermissionDenied => ErrorKind::Denied,
            Code::Unavailable | Code::Cancelled => ErrorKind::Unreachable,
            _ => ErrorKind::Failed,
        };
        if status.code() == Code::Unimplemented && status.message().is_empty() {
            return Error::new(kind, format!("the server at {url} does not offer this call"));
        }
        Error::new(kind, status.message())
    }

    pub(crate) fn from_flight(url: &str, error: FlightError) -> Error {
        match error {
            FlightError::Tonic(status) => Error::from_status(url, *status),
            error => Error::new(ErrorKind::Failed, error.to_string()),
        }
    }
}
