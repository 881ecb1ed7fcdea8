//! Why a call on the coordinator failed, and its gRPC status.

use tonic::Status;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The request is wrong, and would be wrong at any other time too.
    #[error("{0}")]
    Invalid(String),
    #[error("there is no job {0:?}; `ghlake jobs list` shows the jobs")]
    NoSuchJob(String),
    /// The job's state does not allow this.
    #[error("{0}")]
    Refused(String),
    #[error("the coordinator has {0} unfinished jobs, which is its limit (--max-jobs); try again when one has ended")]
    TooManyJobs(usize),
    #[error(transparent)]
    Lake(#[from] ghlake_delta::Error),
}

impl From<ghlake_proto::HourError> for Error {
    fn from(error: ghlake_proto::HourError) -> Error {
        Error::Invalid(error.to_string())
    }
}

impl From<Error> for Status {
    fn from(error: Error) -> Status {
        let message = error.to_string();
        match error {
            Error::Invalid(_) => Status::invalid_argument(message),
            Error::NoSuchJob(_) => Status::not_found(message),
            Error::Refused(_) => Status::failed_precondition(message),
            Error::TooManyJobs(_) => Status::resource_exhausted(message),
            Error::Lake(_) => Status::internal(message),
        }
    }
}
