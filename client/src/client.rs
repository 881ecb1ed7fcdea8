//! The [`Client`] type, and what all of its calls share. The calls themselves are in the other modules.

use std::sync::Arc;
use std::time::Duration;

use ghlake_proto::v1::jobs_client::JobsClient;
use tonic::{Response, Status};

use crate::error::Error;
use crate::transport::Transport;

const MAX_JOBS_MESSAGE_BYTES: usize = 256 << 20;

/// A connection to a coordinator or to a Flight server.
///
/// It is cheap to clone. If the connection breaks, the next call connects again.
#[derive(Clone)]
pub struct Client {
    pub(crate) transport: Transport,
    /// The server's URL, for error messages.
    pub(crate) url: Arc<str>,
    pub(crate) reconnect_timeout: Duration,
}

impl Client {
    pub(crate) fn jobs_service(&self) -> JobsClient<Transport> {
        JobsClient::new(self.transport.clone()).max_decoding_message_size(MAX_JOBS_MESSAGE_BYTES)
    }

    /// Returns the message of a gRPC response, or turns its status into an [`Error`].
    pub(crate) fn message_of<T>(&self, response: Result<Response<T>, Status>) -> Result<T, Error> {
        match response {
            Ok(response) => Ok(response.into_inner()),
            Err(status) => Err(Error::from_status(&self.url, status)),
        }
    }
}
