//! Why a call failed.

use arrow_flight::error::FlightError;
use tonic::{Code, Status};

/// What a caller can do about an [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The call is wrong, and will be wrong again.
    Invalid,
    /// There is no such job, table or version.
    NotFound,
    /// The token is missing or wrong, or does not allow this.
    Denied,
    /// No connection. Trying again may help.
    Unreachable,
    /// The server could not or would not do it.
    Failed,
}

#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

impl Error {
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    pub(crate) fn new(kind: ErrorKind, message: impl Into<String>) -> Error {
        Error { kind, message: message.into() }
    }

    pub(crate) fn unreachable(server: &str, cause: &(dyn std::error::Error + 'static)) -> Error {
        let root = std::iter::successors(Some(cause), |cause| cause.source()).last().unwrap_or(cause);
        Error::new(ErrorKind::Unreachable, format!("cannot reach the server at {server}: {root}"))
    }

    pub(crate) fn of_status(server: &str, status: Status) -> Error {
        // Only a status that was made on this side, from a broken connection, has a source.
        if let Some(cause) = std::error::Error::source(&status) {
            return Error::unreachable(server, cause);
        }
        let kind = match status.code() {
            Code::InvalidArgument => ErrorKind::Invalid,
            Code::NotFound => ErrorKind::NotFound,
            Code::Unauthenticated | Code::PermissionDenied => ErrorKind::Denied,
            Code::Unavailable | Code::Cancelled => ErrorKind::Unreachable,
            _ => ErrorKind::Failed,
        };
        match status.message() {
            "" if status.code() == Code::Unimplemented => {
                Error::new(kind, format!("the server at {server} does not offer this call"))
            }
            message => Error::new(kind, message),
        }
    }

    pub(crate) fn of_flight(server: &str, error: FlightError) -> Error {
        match error {
            FlightError::Tonic(status) => Error::of_status(server, *status),
            error => Error::new(ErrorKind::Failed, error.to_string()),
        }
    }
}
