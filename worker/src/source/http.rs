//! Hours on an HTTP server. Only a 404 means that one is missing.

use std::time::Duration;

use futures::{StreamExt, TryStreamExt};
use ghlake_proto::Hour;
use ghlake_proto::v1::Options;
use ghlake_table::causes;
use reqwest::header::{self, HeaderName};
use reqwest::{Client, RequestBuilder, StatusCode};

use super::{Location, Response, Resume};
use crate::error::Fault;

const USER_AGENT: &str = concat!("ghlake/", env!("CARGO_PKG_VERSION"), " (loads GH Archive into a Delta table)");

pub(crate) struct Http {
    location: Location,
    client: Client,
}

impl Http {
    pub(super) fn new(location: Location, options: &Options) -> Result<Http, Fault> {
        // A redirect must not carry the URL's credentials to another host in `Referer`.
        let client = Client::builder().user_agent(USER_AGENT).referer(false).connect_timeout(options.connect_timeout());
        // Several connections are several times faster than several streams on one.
        let client = client.http1_only().build();
        let client = client.map_err(|error| Fault::Blocked(format!("cannot set up HTTP: {}", causes(&error))))?;
        Ok(Http { location, client })
    }

    pub(super) async fn get(&self, hour: Hour) -> Result<Option<Response>, Fault> {
        let answer = self.send(self.request(hour)?).await?;
        match answer.status() {
            StatusCode::NOT_FOUND => Ok(None),
            StatusCode::OK => Ok(Some(response(answer.content_length(), answer))),
            _ => Err(refusal(&answer)),
        }
    }

    pub(super) async fn resume(&self, hour: Hour, from: Resume<'_>) -> Result<Option<Response>, Fault> {
        let request = self.request(hour)?.header(header::RANGE, format!("bytes={}-", from.offset));
        let answer = self.send(request.header(header::IF_RANGE, from.validator)).await?;
        match answer.status() {
            StatusCode::PARTIAL_CONTENT => {
                let range = text(&answer, header::CONTENT_RANGE).unwrap_or_default();
                let size = range.rsplit('/').next().and_then(|size| size.parse().ok());
                Ok(range.starts_with(&format!("bytes {}-", from.offset)).then(|| response(size, answer)))
            }
            StatusCode::OK | StatusCode::NOT_FOUND | StatusCode::RANGE_NOT_SATISFIABLE => Ok(None),
            _ => Err(refusal(&answer)),
        }
    }

    fn request(&self, hour: Hour) -> Result<RequestBuilder, Fault> {
        let url =
            self.location.url_of(hour).map_err(|error| Fault::Blocked(format!("the source is no URL: {error}")))?;
        // Without this, a store that has the file with `Content-Encoding: gzip` inflates it for us.
        Ok(self.client.get(url).header(header::ACCEPT_ENCODING, "gzip"))
    }

    async fn send(&self, request: RequestBuilder) -> Result<reqwest::Response, Fault> {
        request.send().await.map_err(|error| match (error.is_connect(), error.is_redirect(), cause(error)) {
            (true, _, cause) => Fault::Unreachable(format!("cannot reach the source {}: {cause}", self.location)),
            (_, true, cause) => Fault::Permanent(cause),
            (_, _, cause) => Fault::Silent(cause),
        })
    }
}

fn response(size: Option<u64>, answer: reqwest::Response) -> Response {
    let (etag, modified) = (text(&answer, header::ETAG), text(&answer, header::LAST_MODIFIED));
    let ranges = text(&answer, header::ACCEPT_RANGES).is_none_or(|units| units != "none");
    // A weak ETag does not promise the same bytes, and a date may stand in only where there is no ETag.
    let validator = etag.clone().or(modified.clone()).filter(|it| ranges && !it.starts_with("W/"));
    let by_time = modified.map(|modified| format!("{}-{modified}", size.unwrap_or_default()));
    let body =
        answer.bytes_stream().map_err(|error| Fault::transient(format!("the download broke off: {}", cause(error))));
    Response {
        etag: etag.map(|it| it.replace('"', "")).or(by_time).unwrap_or_default(),
        size,
        validator,
        body: body.boxed(),
    }
}

fn refusal(answer: &reqwest::Response) -> Fault {
    let status = answer.status();
    let cause = format!("the source answered {status}");
    match status.as_u16() {
        401 | 407 => Fault::Blocked(format!("{cause}; give the user and password in the URL")),
        403 | 408 | 425 | 429 | 500.. => {
            Fault::Transient { cause, wait: text(answer, header::RETRY_AFTER).and_then(|after| retry_after(&after)) }
        }
        _ => Fault::Permanent(cause),
    }
}

/// Seconds, or a date.
fn retry_after(text: &str) -> Option<Duration> {
    let until = || (chrono::DateTime::parse_from_rfc2822(text).ok()?.to_utc() - chrono::Utc::now()).to_std().ok();
    text.parse().ok().map(Duration::from_secs).or_else(until)
}

fn text(answer: &reqwest::Response, name: HeaderName) -> Option<String> {
    Some(answer.headers().get(name)?.to_str().ok()?.trim().to_owned())
}

/// The URL is left out: it may hold credentials.
fn cause(error: reqwest::Error) -> String {
    causes(&error.without_url())
}
