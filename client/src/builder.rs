//! Configures and opens a connection: the server's URL, TLS and the token.

use std::time::Duration;

use tonic::service::interceptor::InterceptedService;
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Uri};

use crate::client::Client;
use crate::error::{Error, ErrorKind};
use crate::transport::TokenInterceptor;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const DEFAULT_RECONNECT_TIMEOUT: Duration = Duration::from_secs(300);
const PING_INTERVAL: Duration = Duration::from_secs(5);
/// If the server does not answer a ping within this time, the connection counts as broken.
const PING_TIMEOUT: Duration = Duration::from_secs(15);
/// The HTTP/2 flow-control window of one stream.
const STREAM_WINDOW_BYTES: u32 = 8 << 20;
const CONNECTION_WINDOW_BYTES: u32 = 8 * STREAM_WINDOW_BYTES;
const MAX_FRAME_BYTES: u32 = 1 << 20;

/// The settings for a new [`Client`]. Create it with [`Client::builder`], and finish with [`Builder::connect`].
pub struct Builder {
    url: String,
    token: Option<String>,
    ca_certificate: Option<Vec<u8>>,
    reconnect_timeout: Duration,
}

impl Client {
    /// Starts to configure a connection to the server at `url`.
    ///
    /// The URL is `http://host:port`, or `https://host:port` for TLS. A plain `host:port` and the schemes `grpc://`
    /// and `grpc+tls://` are accepted too.
    pub fn builder(url: impl Into<String>) -> Builder {
        Builder { url: url.into(), token: None, ca_certificate: None, reconnect_timeout: DEFAULT_RECONNECT_TIMEOUT }
    }
}

impl Builder {
    /// Sets the bearer token that is sent with every call.
    pub fn token(self, token: impl Into<String>) -> Builder {
        Builder { token: Some(token.into()), ..self }
    }

    /// Trusts only this certificate authority, given in PEM format, instead of those of the operating system.
    pub fn ca_certificate(self, pem: impl Into<Vec<u8>>) -> Builder {
        Builder { ca_certificate: Some(pem.into()), ..self }
    }

    /// Sets how long [`Client::watch`] keeps trying to reach a coordinator after it has lost the connection. The
    /// default is five minutes.
    pub fn reconnect_timeout(self, timeout: Duration) -> Builder {
        Builder { reconnect_timeout: timeout, ..self }
    }

    /// Connects to the server. Fails if a setting is invalid or the server cannot be reached.
    pub async fn connect(self) -> Result<Client, Error> {
        let endpoint = self.endpoint()?;
        let channel = endpoint.connect().await.map_err(|error| Error::unreachable(&self.url, &error))?;
        self.into_client(channel)
    }

    /// Returns a client that does not connect until its first call. This is not part of the public API.
    #[doc(hidden)]
    pub fn connect_lazily(self) -> Result<Client, Error> {
        let channel = self.endpoint()?.connect_lazy();
        self.into_client(channel)
    }

    fn endpoint(&self) -> Result<Endpoint, Error> {
        let uri = self.uri()?;
        let uses_tls = uri.scheme_str() == Some("https");
        let endpoint = Endpoint::from(uri)
            .connect_timeout(CONNECT_TIMEOUT)
            .http2_keep_alive_interval(PING_INTERVAL)
            .keep_alive_timeout(PING_TIMEOUT)
            .initial_stream_window_size(STREAM_WINDOW_BYTES)
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
            .max_frame_size(MAX_FRAME_BYTES);
        if !uses_tls {
            if self.ca_certificate.is_some() {
                return Err(invalid("a CA certificate was given, but the server's URL is not https://"));
            }
            return Ok(endpoint);
        }
        let tls = match &self.ca_certificate {
            Some(pem) => ClientTlsConfig::new().ca_certificate(Certificate::from_pem(pem)),
            None => ClientTlsConfig::new().with_native_roots(),
        };
        endpoint
            .tls_config(tls.timeout(CONNECT_TIMEOUT))
            .map_err(|error| invalid(format!("cannot set up TLS: {error}")))
    }

    /// Returns the server's URL with the scheme `http` or `https`.
    fn uri(&self) -> Result<Uri, Error> {
        // This is checked first because the other messages quote the URL, which would reveal the credentials.
        if self.url.contains('@') {
            return Err(invalid("a server's URL takes no credentials; give a token"));
        }
        let malformed = || invalid(format!("{:?} is not a server's URL, like http://127.0.0.1:7070", self.url));
        let default_scheme = if self.ca_certificate.is_some() { "https" } else { "http" };
        let (scheme, address) = self.url.split_once("://").unwrap_or((default_scheme, &self.url));
        let scheme = match scheme {
            "http" | "grpc" | "grpc+tcp" => "http",
            "https" | "grpc+tls" => "https",
            _ => return Err(malformed()),
        };
        format!("{scheme}://{address}").parse().map_err(|_| malformed())
    }

    fn into_client(self, channel: Channel) -> Result<Client, Error> {
        let interceptor = TokenInterceptor::new(self.token.as_deref())?;
        Ok(Client {
            transport: InterceptedService::new(channel, interceptor),
            url: self.url.into(),
            reconnect_timeout: self.reconnect_timeout,
        })
    }
}

fn invalid(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::Invalid, message)
}
