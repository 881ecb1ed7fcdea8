//! Why a read failed, and its gRPC status.

use ghlake_table::causes;
use tonic::Status;

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// The request is wrong.
    #[error("{0}")]
    Invalid(String),
    /// It names a table, version or file that the lake does not have.
    #[error("{0}")]
    NotFound(String),
    #[error("ghlake only reads: {0}")]
    ReadOnly(String),
    /// It needs more than the limits allow.
    #[error("{0}")]
    Exhausted(String),
    #[error("{0}")]
    TimedOut(String),
    #[error("this ghlake was built without SQL, which {0} needs")]
    NoSql(&'static str),
    #[error("{0}")]
    Failed(String),
}

impl From<ghlake_table::Error> for Error {
    fn from(error: ghlake_table::Error) -> Error {
        match error {
            ghlake_table::Error::NotFound(message) | ghlake_table::Error::Unusable(message) => Error::NotFound(message),
            error => Error::Failed(error.to_string()),
        }
    }
}

impl From<ghlake_proto::HourError> for Error {
    fn from(error: ghlake_proto::HourError) -> Error {
        Error::Invalid(error.to_string())
    }
}

impl From<arrow::error::ArrowError> for Error {
    fn from(error: arrow::error::ArrowError) -> Error {
        Error::Failed(causes(&error))
    }
}

impl From<tokio::task::JoinError> for Error {
    fn from(error: tokio::task::JoinError) -> Error {
        Error::Failed(format!("the query stopped: {error}"))
    }
}

impl From<Error> for Status {
    fn from(error: Error) -> Status {
        // A status travels in a header, and clients refuse long ones.
        let message: String = error.to_string().chars().take(600).collect();
        match error {
            Error::Invalid(_) => Status::invalid_argument(message),
            Error::NotFound(_) => Status::not_found(message),
            Error::ReadOnly(_) => Status::permission_denied(message),
            Error::Exhausted(_) => Status::resource_exhausted(message),
            Error::TimedOut(_) => Status::deadline_exceeded(message),
            Error::NoSql(_) => Status::unimplemented(message),
            Error::Failed(_) => Status::internal(message),
        }
    }
}
