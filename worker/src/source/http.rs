//! Requests hours from an HTTP server. Only the status 404 means that an hour is missing.

use std::time::Duration;

use futures::{StreamExt, TryStreamExt};
use ghlake_delta::error_chain;
use ghlake_proto::Hour;
use ghlake_proto::v1::Options;
use reqwest::header::{self, HeaderName};
use reqwest::{Client, RequestBuilder, StatusCode};

use crate::error::HourError;
use crate::source::location::Location;
use crate::source::response::{Response, ResumePoint};

const USER_AGENT: &str = concat!("ghlake/", env!("CARGO_PKG_VERSION"), " (loads GH Archive into a Delta table)");

/// A source that is an HTTP server.
pub(crate) struct HttpSource {
    location: Location,
    client: Client,
}

impl HttpSource {
    pub(super) fn new(location: Location, options: &Options) -> Result<HttpSource, HourError> {
        let client = Client::builder()
            .user_agent(USER_AGENT)
            // On a redirect, `Referer` would carry the URL's credentials to another host.
            .referer(false)
            .connect_timeout(options.connect_timeout())
            // Several connections are several times faster than several HTTP/2 streams on one connection.
            .http1_only()
            .build()
            .map_err(|error| HourError::Blocked(format!("cannot set up HTTP: {}", error_chain(&error))))?;
        Ok(HttpSource { location, client })
    }

    pub(super) async fn get(&self, hour: Hour) -> Result<Option<Response>, HourError> {
        let response = self.send(self.request(hour)?).await?;
        match response.status() {
            StatusCode::NOT_FOUND => Ok(None),
            StatusCode::OK => Ok(Some(convert_response(response.content_length(), response))),
            _ => Err(status_error(&response)),
        }
    }

    pub(super) async fn resume(&self, hour: Hour, from: ResumePoint<'_>) -> Result<Option<Response>, HourError> {
        let request = self
            .request(hour)?
            .header(header::RANGE, format!("bytes={}-", from.offset))
            .header(header::IF_RANGE, from.validator);
        let response = self.send(request).await?;
        match response.status() {
            StatusCode::PARTIAL_CONTENT => {
                // The header has the form `bytes FIRST-LAST/SIZE`.
                let range = header_text(&response, header::CONTENT_RANGE).unwrap_or_default();
                if !range.starts_with(&format!("bytes {}-", from.offset)) {
                    return Ok(None);
                }
                let file_size = range.rsplit('/').next().and_then(|size| size.parse().ok());
                Ok(Some(convert_response(file_size, response)))
            }
            StatusCode::OK | StatusCode::NOT_FOUND | StatusCode::RANGE_NOT_SATISFIABLE => Ok(None),
            _ => Err(status_error(&response)),
        }
    }

    fn request(&self, hour: Hour) -> Result<RequestBuilder, HourError> {
        let url = self
            .location
            .url_of(hour)
            .map_err(|error| HourError::Blocked(format!("the source is not a valid URL: {error}")))?;
        // Without this header, a store that keeps the file with `Content-Encoding: gzip` sends it decompressed.
        Ok(self.client.get(url).header(header::ACCEPT_ENCODING, "gzip"))
    }

    async fn send(&self, request: RequestBuilder) -> Result<reqwest::Response, HourError> {
        request.send().await.map_err(|error| {
            if error.is_connect() {
                HourError::Unreachable(format!("cannot reach the source {}: {}", self.location, describe(error)))
            } else if error.is_redirect() {
                HourError::Permanent(describe(error))
            } else {
                HourError::NoResponse(describe(error))
            }
        })
    }
}

fn convert_response(file_size: Option<u64>, response: reqwest::Response) -> Response {
    let etag_header = header_text(&response, header::ETAG);
    let last_modified = header_text(&response, header::LAST_MODIFIED);
    let etag = match (&etag_header, &last_modified) {
        (Some(etag), _) => etag.replace('"', ""),
        (None, Some(last_modified)) => format!("{}-{last_modified}", file_size.unwrap_or_default()),
        (None, None) => String::new(),
    };
    let accepts_ranges = header_text(&response, header::ACCEPT_RANGES).is_none_or(|units| units != "none");
    // A weak ETag does not promise the same bytes, and HTTP allows a date as the validator only if there is no ETag.
    let validator = etag_header.or(last_modified).filter(|validator| accepts_ranges && !validator.starts_with("W/"));
    // The client speaks only HTTP/1, which has these two ways to mark the end of a body.
    let end_is_marked = response.content_length().is_some() || is_chunked(&response);
    let body = response
        .bytes_stream()
        .map_err(|error| HourError::transient(format!("the download broke off: {}", describe(error))));
    Response { etag, size: file_size, end_is_marked, validator, body: body.boxed() }
}

/// A body is chunked only if `chunked` is the last of its transfer encodings.
fn is_chunked(response: &reqwest::Response) -> bool {
    let last_header = response.headers().get_all(header::TRANSFER_ENCODING).iter().next_back();
    let last_encoding = last_header.and_then(|value| value.to_str().ok()?.rsplit(',').next());
    last_encoding.is_some_and(|encoding| encoding.trim().eq_ignore_ascii_case("chunked"))
}

/// The error for a response with an unexpected status.
fn status_error(response: &reqwest::Response) -> HourError {
    let status = response.status();
    let cause = format!("the source answered {status}");
    match status.as_u16() {
        401 | 407 => HourError::Blocked(format!("{cause}; give the user and password in the URL")),
        403 | 408 | 425 | 429 | 500.. => HourError::Transient { cause, retry_after: retry_after(response) },
        _ => HourError::Permanent(cause),
    }
}

/// Reads the header `Retry-After`, which is a number of seconds or a date.
fn retry_after(response: &reqwest::Response) -> Option<Duration> {
    let text = header_text(response, header::RETRY_AFTER)?;
    if let Ok(seconds) = text.parse() {
        return Some(Duration::from_secs(seconds));
    }
    let date = chrono::DateTime::parse_from_rfc2822(&text).ok()?;
    (date.to_utc() - chrono::Utc::now()).to_std().ok()
}

fn header_text(response: &reqwest::Response, name: HeaderName) -> Option<String> {
    let value = response.headers().get(name)?.to_str().ok()?;
    Some(value.trim().to_owned())
}

/// Describes `error` without its URL, which may have credentials in it.
fn describe(error: reqwest::Error) -> String {
    error_chain(&error.without_url())
}
