//! The connection: address, TLS and token.

use std::sync::Arc;
use std::time::Duration;

use tonic::metadata::AsciiMetadataValue;
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Uri};
use tonic::{Request, Status};

use crate::{Error, ErrorKind};

const CONNECT: Duration = Duration::from_secs(5);
/// A server that does not answer a ping within `PING_TIMEOUT` is taken for gone.
const PING: Duration = Duration::from_secs(5);
const PING_TIMEOUT: Duration = Duration::from_secs(15);
const WINDOW: u32 = 8 << 20;

pub(crate) type Transport = InterceptedService<Channel, Bearer>;

/// A connection to a coordinator, or to a Flight server. It is cheap to clone, and connects again by itself.
#[derive(Clone)]
pub struct Client {
    pub(crate) transport: Transport,
    pub(crate) server: Arc<str>,
    pub(crate) patience: Duration,
}

pub struct Builder {
    url: String,
    token: Option<String>,
    ca: Option<Vec<u8>>,
    patience: Duration,
}

impl Client {
    /// `url` is `http://host:port`, or `https://host:port` for TLS. `host:port`, `grpc://` and
    /// `grpc+tls://` are understood too.
    pub fn builder(url: impl Into<String>) -> Builder {
        Builder { url: url.into(), token: None, ca: None, patience: Duration::from_secs(300) }
    }

    pub(crate) fn failed(&self, status: Status) -> Error {
        Error::of_status(&self.server, status)
    }
}

impl Builder {
    /// The bearer token to send with every call.
    pub fn token(self, token: impl Into<String>) -> Builder {
        Builder { token: Some(token.into()), ..self }
    }

    /// Trusts this certificate authority, in PEM, and not the system's.
    pub fn ca_certificate(self, pem: impl Into<Vec<u8>>) -> Builder {
        Builder { ca: Some(pem.into()), ..self }
    }

    /// How long [`Client::watch`] waits for a coordinator that has gone away. Five minutes by default.
    pub fn reconnect_timeout(self, patience: Duration) -> Builder {
        Builder { patience, ..self }
    }

    /// Fails if the server cannot be reached now.
    pub async fn connect(self) -> Result<Client, Error> {
        let endpoint = self.endpoint()?;
        let channel = endpoint.connect().await.map_err(|error| Error::unreachable(&self.url, &error))?;
        self.over(channel)
    }

    /// Connects at the first call.
    #[doc(hidden)]
    pub fn connect_lazily(self) -> Result<Client, Error> {
        let channel = self.endpoint()?.connect_lazy();
        self.over(channel)
    }

    fn endpoint(&self) -> Result<Endpoint, Error> {
        let invalid = |why: &str| Error::new(ErrorKind::Invalid, why);
        if self.url.contains('@') {
            return Err(invalid("a server's URL takes no credentials; give a token"));
        }
        let not_a_url = || invalid(&format!("{:?} is not a server's URL, like http://127.0.0.1:7070", self.url));
        let (scheme, address) =
            self.url.split_once("://").unwrap_or((if self.ca.is_some() { "https" } else { "http" }, &self.url));
        let scheme = match scheme {
            "http" | "grpc" | "grpc+tcp" => "http",
            "https" | "grpc+tls" => "https",
            _ => return Err(not_a_url()),
        };
        let uri: Uri = format!("{scheme}://{address}").parse().map_err(|_| not_a_url())?;
        let endpoint = Endpoint::from(uri)
            .connect_timeout(CONNECT)
            .http2_keep_alive_interval(PING)
            .keep_alive_timeout(PING_TIMEOUT)
            .initial_stream_window_size(WINDOW)
            .initial_connection_window_size(8 * WINDOW)
            .max_frame_size(1 << 20);
        let tls = match (scheme, &self.ca) {
            ("http", None) => return Ok(endpoint),
            ("http", Some(_)) => {
                return Err(invalid("a CA certificate was given, but the server's URL is not https://"));
            }
            (_, Some(pem)) => ClientTlsConfig::new().ca_certificate(Certificate::from_pem(pem)),
            (_, None) => ClientTlsConfig::new().with_native_roots(),
        };
        endpoint.tls_config(tls.timeout(CONNECT)).map_err(|error| invalid(&format!("cannot set up TLS: {error}")))
    }

    fn over(self, channel: Channel) -> Result<Client, Error> {
        let header = self.token.map(|token| AsciiMetadataValue::try_from(format!("Bearer {token}"))).transpose();
        let mut header =
            header.map_err(|_| Error::new(ErrorKind::Invalid, "the token has characters that a header cannot hold"))?;
        header.iter_mut().for_each(|header| header.set_sensitive(true));
        Ok(Client {
            transport: InterceptedService::new(channel, Bearer(header)),
            server: self.url.into(),
            patience: self.patience,
        })
    }
}

#[derive(Clone)]
pub(crate) struct Bearer(Option<AsciiMetadataValue>);

impl Interceptor for Bearer {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        if let Some(header) = &self.0 {
            request.metadata_mut().insert("authorization", header.clone());
        }
        Ok(request)
    }
}
