//! The two requests that a download makes, for either kind of server.

use ghlake_proto::Hour;

use crate::error::HourError;
use crate::source::http::HttpSource;
use crate::source::response::{Response, ResumePoint};
use crate::source::s3::S3Source;

/// A source that is reached over the network. Its methods do not retry.
pub(crate) enum RemoteSource {
    Http(HttpSource),
    S3(S3Source),
}

impl RemoteSource {
    /// Requests the hour's file. Returns `None` if the source does not have the hour.
    pub async fn get(&self, hour: Hour) -> Result<Option<Response>, HourError> {
        match self {
            RemoteSource::Http(http) => http.get(hour).await,
            RemoteSource::S3(s3) => s3.get(hour).await,
        }
    }

    /// Requests the rest of the hour's file. Returns `None` if the server cannot continue from that point, in which
    /// case the hour has to start over.
    pub async fn resume(&self, hour: Hour, from: ResumePoint<'_>) -> Result<Option<Response>, HourError> {
        match self {
            RemoteSource::Http(http) => http.resume(hour, from).await,
            RemoteSource::S3(s3) => s3.resume(hour, from).await,
        }
    }
}
