//! The gRPC channel that adds the bearer token to every call.

use tonic::metadata::AsciiMetadataValue;
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::Channel;
use tonic::{Request, Status};

use crate::error::{Error, ErrorKind};

pub(crate) type Transport = InterceptedService<Channel, TokenInterceptor>;

/// Adds the `authorization` header to each request, if there is a token.
#[derive(Clone)]
pub(crate) struct TokenInterceptor {
    header: Option<AsciiMetadataValue>,
}

impl TokenInterceptor {
    pub(crate) fn new(token: Option<&str>) -> Result<TokenInterceptor, Error> {
        let Some(token) = token else { return Ok(TokenInterceptor { header: None }) };
        let mut header = AsciiMetadataValue::try_from(format!("Bearer {token}"))
            .map_err(|_| Error::new(ErrorKind::Invalid, "the token has characters that an HTTP header cannot hold"))?;
        // This keeps the token out of debug output and of HTTP/2's header compression tables.
        header.set_sensitive(true);
        Ok(TokenInterceptor { header: Some(header) })
    }
}

impl Interceptor for TokenInterceptor {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        if let Some(header) = &self.header {
            request.metadata_mut().insert("authorization", header.clone());
        }
        Ok(request)
    }
}
