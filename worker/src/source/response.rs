//! A server's response, and the point from which to resume one, in a form that fits both HTTP and S3.

use bytes::Bytes;
use futures::stream::BoxStream;

use crate::error::HourError;

/// A successful response whose body has not been read yet.
pub(crate) struct Response {
    /// Identifies this version of the file: the ETag if there is one, else the size and the modification time. It is
    /// empty if the server sends neither an ETag nor a time.
    pub etag: String,
    /// The size of the whole file, even if the body is only a part of it.
    pub size: Option<u64>,
    /// Whether the body fails if it is cut off. If not, a cut looks like the end of the file.
    pub end_is_marked: bool,
    /// The value for `If-Range` or `If-Match` when asking for the rest of this version of the file. `None` if the
    /// download cannot be resumed.
    pub validator: Option<String>,
    pub body: BoxStream<'static, Result<Bytes, HourError>>,
}

/// Asks for a file's bytes from `offset` on, provided that the file still matches `validator`.
#[derive(Clone, Copy)]
pub(crate) struct ResumePoint<'a> {
    pub offset: u64,
    pub validator: &'a str,
}
