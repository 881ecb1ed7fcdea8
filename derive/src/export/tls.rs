//! Tells a failure to set up TLS from the other ways in which connecting to PostgreSQL can fail.
//!
//! The PostgreSQL client keeps the kind of its errors private, and a handshake can fail with a plain I/O error. So the
//! connector here wraps that of rustls, and gives the errors of a handshake a type of their own.

use std::convert::Infallible;
use std::error::Error as _;
use std::io;

use futures::future::BoxFuture;
use futures::{FutureExt, TryFutureExt};
use tokio_postgres::config::{SslMode, SslNegotiation};
use tokio_postgres::tls::{MakeTlsConnect, TlsConnect};
use tokio_postgres::{Config, Socket};
use tokio_postgres_rustls::MakeRustlsConnect;

type RustlsHandshake = <MakeRustlsConnect as MakeTlsConnect<Socket>>::TlsConnect;
type RustlsStream = <MakeRustlsConnect as MakeTlsConnect<Socket>>::Stream;

pub(super) struct Connector(pub MakeRustlsConnect);

pub(super) struct Handshake(RustlsHandshake);

#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub(super) struct HandshakeError(io::Error);

impl MakeTlsConnect<Socket> for Connector {
    type Stream = RustlsStream;
    type TlsConnect = Handshake;
    type Error = Infallible;

    fn make_tls_connect(&mut self, domain: &str) -> Result<Handshake, Infallible> {
        MakeTlsConnect::<Socket>::make_tls_connect(&mut self.0, domain).map(Handshake)
    }
}

impl TlsConnect<Socket> for Handshake {
    type Stream = RustlsStream;
    type Error = HandshakeError;
    type Future = BoxFuture<'static, Result<RustlsStream, HandshakeError>>;

    fn connect(self, socket: Socket) -> Self::Future {
        self.0.connect(socket).map_err(HandshakeError).boxed()
    }
}

/// Whether `error`, from connecting with `config` and a [`Connector`], means that TLS could not be set up.
pub(super) fn is_tls_failure(error: &tokio_postgres::Error, config: &Config) -> bool {
    let Some(cause) = error.source() else { return false };
    if cause.is::<HandshakeError>() {
        return true;
    }
    // With these settings, the client gives up before the handshake, and its error has no type of its own.
    let cannot_start_handshake = config.get_ssl_mode() == SslMode::Prefer
        && (config.get_hosts().is_empty() || config.get_ssl_negotiation() == SslNegotiation::Direct);
    let is_from_network_or_server = cause.is::<io::Error>() || error.as_db_error().is_some();
    cannot_start_handshake && !is_from_network_or_server
}
