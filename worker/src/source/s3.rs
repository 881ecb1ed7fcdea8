//! Hours under an S3 prefix, flat or as `YYYY/MM/DD/H`.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt};
use ghlake_proto::Hour;
use ghlake_table::causes;
use object_store::path::Path;
use object_store::{Error, GetOptions, GetRange, GetResult, ObjectStore};
use tokio::sync::Mutex;

use super::folder::stems;
use super::location::Template;
use super::{ENDINGS, Response, Resume};
use crate::error::Fault;

pub(crate) struct S3 {
    prefix: String,
    store: Arc<dyn ObjectStore>,
    template: Option<Template>,
    /// The keys that begin with a month, as `2016-01-` or `2016/01/`. One listing for a month takes the
    /// place of twenty requests for each hour that it lacks.
    months: Mutex<HashMap<String, HashSet<Path>>>,
}

impl S3 {
    pub(super) fn new(prefix: &str, template: Option<Template>) -> Result<S3, Fault> {
        // The hour's own retries take the place of the client's.
        let store = ghlake_table::store::open_s3(prefix, 0)?;
        Ok(S3 { prefix: prefix.into(), store, template, months: Mutex::default() })
    }

    pub(super) async fn get(&self, hour: Hour) -> Result<Option<Response>, Fault> {
        self.fetch(hour, GetOptions::default()).await
    }

    pub(super) async fn resume(&self, hour: Hour, from: Resume<'_>) -> Result<Option<Response>, Fault> {
        let range = Some(GetRange::Offset(from.offset));
        self.fetch(hour, GetOptions { range, if_match: Some(from.validator.into()), ..Default::default() }).await
    }

    async fn fetch(&self, hour: Hour, options: GetOptions) -> Result<Option<Response>, Fault> {
        let Some(key) = self.find(hour).await? else { return Ok(None) };
        match self.store.get_opts(&key, options).await {
            Ok(object) => Ok(Some(response(object))),
            Err(error) if causes(&error).contains("NoSuchBucket") => Err(self.fault(&error)),
            Err(Error::NotFound { .. } | Error::Precondition { .. }) => Ok(None),
            Err(error) => Err(self.fault(&error)),
        }
    }

    async fn find(&self, hour: Hour) -> Result<Option<Path>, Fault> {
        if let Some(template) = &self.template {
            return Path::parse(template.fill(hour)).map(Some).map_err(|error| Fault::Blocked(error.to_string()));
        }
        let mut months = self.months.lock().await;
        for stem in stems(hour) {
            let month = &stem[.."2016-01-".len()];
            if !months.contains_key(month) {
                let after = Path::from(month);
                // `2016/01` itself sorts before `2016/01.txt`, and that before the keys that are wanted.
                let keys = self.store.list_with_offset(None, &after).map_ok(|object| object.location);
                let keys = keys.try_take_while(|key| futures::future::ok(key.as_ref().starts_with(after.as_ref())));
                months.insert(month.into(), keys.try_collect().await.map_err(|error| self.fault(&error))?);
            }
            let mut keys = ENDINGS.iter().map(|ending| Path::from(format!("{stem}{ending}")));
            if let Some(key) = keys.find(|key| months[month].contains(key)) {
                return Ok(Some(key));
            }
        }
        Ok(None)
    }

    fn fault(&self, error: &Error) -> Fault {
        use object_store::client::{HttpError, HttpErrorKind};
        let cause = format!("cannot read the source {}: {}", self.prefix, causes(error));
        let mut chain = std::iter::successors(Some(error as &dyn std::error::Error), |error| error.source());
        let kind = chain.find_map(|error| error.downcast_ref::<HttpError>()).map(HttpError::kind);
        match kind {
            Some(HttpErrorKind::Connect) => Fault::Unreachable(cause),
            _ if ["NoSuchBucket", "InvalidAccessKeyId", "SignatureDoesNotMatch"]
                .iter()
                .any(|it| cause.contains(it)) =>
            {
                Fault::Blocked(cause)
            }
            _ => Fault::transient(cause),
        }
    }
}

fn response(object: GetResult) -> Response {
    let (meta, validator) = (object.meta.clone(), object.meta.e_tag.clone());
    let by_time = || format!("{}-{}", meta.size, meta.last_modified.timestamp());
    let etag = validator.as_ref().map_or_else(by_time, |etag| etag.replace('"', ""));
    let body =
        object.into_stream().map_err(|error| Fault::transient(format!("the download broke off: {}", causes(&error))));
    Response { etag, size: Some(meta.size), validator, body: body.boxed() }
}
