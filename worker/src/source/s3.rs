//! Requests hours from under an S3 prefix, either directly under it or under `YYYY/MM/DD`.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt};
use ghlake_delta::store::BucketError;
use ghlake_delta::{error_chain, find_source};
use ghlake_proto::Hour;
use object_store::client::{HttpError, HttpErrorKind};
use object_store::path::Path;
use object_store::{Error, GetOptions, GetRange, GetResult, ObjectStore};
use tokio::sync::Mutex;

use crate::error::HourError;
use crate::source::file_names::{EXTENSIONS, candidate_stems};
use crate::source::response::{Response, ResumePoint};
use crate::source::template::Template;

/// A source that is a prefix in an S3 bucket.
pub(crate) struct S3Source {
    prefix: String,
    store: Arc<dyn ObjectStore>,
    template: Option<Template>,
    /// The keys of each month that has been listed, by the month's prefix (`2016-01-` or `2016/01/`). Without a
    /// listing, each missing hour would cost up to twenty requests, one for each name that it could have.
    keys_by_month: Mutex<HashMap<String, HashSet<Path>>>,
}

impl S3Source {
    pub(super) fn new(prefix: &str, template: Option<Template>) -> Result<S3Source, HourError> {
        // The client does not retry, because the hour has retries of its own.
        let store = ghlake_delta::store::open_s3(prefix, 0)?;
        Ok(S3Source { prefix: prefix.into(), store, template, keys_by_month: Mutex::default() })
    }

    pub(super) async fn get(&self, hour: Hour) -> Result<Option<Response>, HourError> {
        self.fetch(hour, GetOptions::default()).await
    }

    pub(super) async fn resume(&self, hour: Hour, from: ResumePoint<'_>) -> Result<Option<Response>, HourError> {
        let range = Some(GetRange::Offset(from.offset));
        self.fetch(hour, GetOptions { range, if_match: Some(from.validator.into()), ..Default::default() }).await
    }

    async fn fetch(&self, hour: Hour, options: GetOptions) -> Result<Option<Response>, HourError> {
        let Some(key) = self.find_key(hour).await? else { return Ok(None) };
        match self.store.get_opts(&key, options).await {
            Ok(object) => Ok(Some(convert_response(object))),
            Err(Error::NotFound { .. } | Error::Precondition { .. }) => Ok(None),
            Err(error) => Err(self.convert_error(&error)),
        }
    }

    async fn find_key(&self, hour: Hour) -> Result<Option<Path>, HourError> {
        if let Some(template) = &self.template {
            let key = Path::parse(template.fill(hour)).map_err(|error| HourError::Blocked(error.to_string()))?;
            return Ok(Some(key));
        }
        let mut keys_by_month = self.keys_by_month.lock().await;
        for stem in candidate_stems(hour) {
            let month = &stem[.."2016-01-".len()];
            if !keys_by_month.contains_key(month) {
                keys_by_month.insert(month.into(), self.list_month(month).await?);
            }
            for extension in EXTENSIONS {
                let key = Path::from(format!("{stem}{extension}"));
                if keys_by_month[month].contains(&key) {
                    return Ok(Some(key));
                }
            }
        }
        Ok(None)
    }

    async fn list_month(&self, month: &str) -> Result<HashSet<Path>, HourError> {
        // A `Path` drops the trailing slash of `2016/01/`, so the listing can begin with keys like `2016/01.txt`, which
        // sort before the wanted ones. Comparing without the slash keeps such a key from ending the listing early.
        let start = Path::from(month);
        let mut objects = self.store.list_with_offset(None, &start);
        let mut keys = HashSet::new();
        while let Some(object) = objects.try_next().await.map_err(|error| self.convert_error(&error))? {
            if !object.location.as_ref().starts_with(start.as_ref()) {
                break;
            }
            keys.insert(object.location);
        }
        Ok(keys)
    }

    fn convert_error(&self, error: &Error) -> HourError {
        let cause = format!("cannot read the source {}: {}", self.prefix, error_chain(error));
        if find_source::<HttpError>(error).is_some_and(|error| error.kind() == HttpErrorKind::Connect) {
            HourError::Unreachable(cause)
        } else if find_source::<BucketError>(error).is_some() {
            HourError::Blocked(cause)
        } else {
            HourError::transient(cause)
        }
    }
}

fn convert_response(object: GetResult) -> Response {
    let size = object.meta.size;
    let validator = object.meta.e_tag.clone();
    let etag = match &validator {
        Some(etag) => etag.replace('"', ""),
        None => format!("{size}-{}", object.meta.last_modified.timestamp()),
    };
    let body = object
        .into_stream()
        .map_err(|error| HourError::transient(format!("the download broke off: {}", error_chain(&error))));
    Response { etag, size: Some(size), end_is_marked: true, validator, body: body.boxed() }
}
