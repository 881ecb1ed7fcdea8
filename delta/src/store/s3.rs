//! Opens a prefix on S3, configured by the standard AWS environment variables.

use std::sync::Arc;
use std::time::Duration;

use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey, S3ConditionalPut};
use object_store::path::Path;
use object_store::prefix::PrefixStore;
use object_store::{BackoffConfig, ClientConfigKey, ObjectStore, RetryConfig};

use super::s3_errors::S3Connector;
use crate::error::{Error, Result, error_chain};

/// Opens `s3://bucket/prefix` as a store. A request that fails is repeated up to `retries` times.
pub fn open_s3(location: &str, retries: usize) -> Result<Arc<dyn ObjectStore>> {
    let rest = location.strip_prefix("s3://").unwrap_or(location);
    let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
    if bucket.is_empty() || bucket.contains([':', '@']) {
        let advice = "credentials go in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, and a server in AWS_ENDPOINT_URL";
        return Err(Error::Unusable(format!("an S3 location is s3://bucket/prefix; {advice}")));
    }
    let unusable =
        |error: &(dyn std::error::Error + 'static)| Error::Unusable(format!("{location}: {}", error_chain(error)));

    let backoff = BackoffConfig { max_backoff: Duration::from_secs(5), ..Default::default() };
    let mut builder = AmazonS3Builder::from_env()
        .with_bucket_name(bucket)
        .with_http_connector(S3Connector)
        .with_conditional_put(S3ConditionalPut::ETagMatch)
        .with_retry(RetryConfig { backoff, max_retries: retries, retry_timeout: Duration::from_secs(120) });
    let endpoints = [AmazonS3ConfigKey::Endpoint, AmazonS3ConfigKey::S3Endpoint];
    if endpoints.iter().filter_map(|key| builder.get_config_value(key)).any(|url| url.starts_with("http://")) {
        builder = builder.with_allow_http(true);
    }
    if std::env::var_os("AWS_TIMEOUT").is_none() {
        // The timeout covers a request's whole body, and the log entry of a full backfill is over 100 MB.
        builder = builder.with_config(AmazonS3ConfigKey::Client(ClientConfigKey::Timeout), "120s");
    }
    let store = builder.build().map_err(|error| unusable(&error))?;
    Ok(Arc::new(PrefixStore::new(store, Path::parse(prefix).map_err(|error| unusable(&error))?)))
}
