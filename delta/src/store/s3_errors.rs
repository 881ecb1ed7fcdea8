//! Gives a type to the S3 errors after which no other request can succeed either.
//!
//! object_store reports a missing bucket as it does a missing object, and has S3's error code only as part of a
//! message. So this module reads the code from the response, before object_store sees it.

use async_trait::async_trait;
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService, ReqwestConnector,
};
use serde::Deserialize;

const CODES_OF_BUCKET_ERRORS: [&str; 3] = ["NoSuchBucket", "InvalidAccessKeyId", "SignatureDoesNotMatch"];

/// The bucket does not exist, or the credentials are wrong. It is found among the sources of a store's error.
#[derive(Debug, Deserialize, thiserror::Error)]
#[serde(rename_all = "PascalCase")]
#[error("{code}: {message}")]
pub struct BucketError {
    code: String,
    #[serde(default)]
    message: String,
}

/// Makes object_store's usual HTTP client, with a check of its error responses.
#[derive(Debug)]
pub(super) struct S3Connector;

impl HttpConnector for S3Connector {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(S3Service(ReqwestConnector::default().connect(options)?)))
    }
}

#[derive(Debug)]
struct S3Service(HttpClient);

#[async_trait]
impl HttpService for S3Service {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let response = self.0.execute(request).await?;
        if !response.status().is_client_error() {
            return Ok(response);
        }
        let (head, body) = response.into_parts();
        let body = body.bytes().await?;
        match quick_xml::de::from_reader::<_, BucketError>(&body[..]) {
            Ok(error) if CODES_OF_BUCKET_ERRORS.contains(&error.code.as_str()) => {
                Err(HttpError::new(HttpErrorKind::Unknown, error))
            }
            _ => Ok(HttpResponse::from_parts(head, body.into())),
        }
    }
}
