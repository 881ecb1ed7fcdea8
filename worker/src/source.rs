//! Where hours come from: a folder, an HTTP server or S3.

pub(crate) mod download;
mod folder;
mod http;
pub(crate) mod input;
mod location;
mod s3;

use std::sync::Arc;

use bytes::Bytes;
use futures::stream::BoxStream;
use ghlake_proto::Hour;
use ghlake_proto::v1::Options;

use self::folder::Folder;
use self::http::Http;
pub use self::location::Location;
use self::location::Place;
use self::s3::S3;
use crate::error::Fault;

/// The endings under which a folder or bucket is searched, in order. What a file holds is told from its bytes.
const ENDINGS: [&str; 5] = [".json.gz", ".json.zst", ".json", ".jsonl", ".ndjson"];

pub(crate) enum Source {
    Folder(Arc<Folder>),
    Remote(Arc<Remote>),
}

impl Source {
    pub fn open(location: &Location, options: &Options) -> Result<Source, Fault> {
        let remote = |remote| Source::Remote(Arc::new(remote));
        Ok(match location.place() {
            Place::Folder(folder) => Source::Folder(Folder::new(folder.clone(), location.template().cloned()).into()),
            Place::Http => remote(Remote::Http(Http::new(location.clone(), options)?)),
            Place::S3(prefix) => remote(Remote::S3(S3::new(prefix, location.template().cloned())?)),
        })
    }
}

pub(crate) enum Remote {
    Http(Http),
    S3(S3),
}

/// A server's answer, of which the body is still to come.
pub(crate) struct Response {
    /// The ETag, or else size and time, or else empty.
    pub etag: String,
    /// Of the whole file.
    pub size: Option<u64>,
    /// What to name in a request for the rest of these very bytes, if the server allows one.
    pub validator: Option<String>,
    pub body: BoxStream<'static, Result<Bytes, Fault>>,
}

/// Asks for a file's bytes from `offset` on, if it still is what `validator` names.
#[derive(Clone, Copy)]
pub(crate) struct Resume<'a> {
    pub offset: u64,
    pub validator: &'a str,
}

impl Remote {
    /// One request. `None` if the hour is missing.
    pub async fn get(&self, hour: Hour) -> Result<Option<Response>, Fault> {
        match self {
            Remote::Http(http) => http.get(hour).await,
            Remote::S3(s3) => s3.get(hour).await,
        }
    }

    /// One request. `None` if the server cannot go on from there, so that the hour must start over.
    pub async fn resume(&self, hour: Hour, from: Resume<'_>) -> Result<Option<Response>, Fault> {
        match self {
            Remote::Http(http) => http.resume(hour, from).await,
            Remote::S3(s3) => s3.resume(hour, from).await,
        }
    }
}
