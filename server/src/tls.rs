//! TLS for both HTTP/2 and HTTP/1.1. tonic's own TLS offers only HTTP/2, which many health probes do not speak.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures::{Stream, StreamExt, future};
use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;
use tonic::transport::server::TcpIncoming;

use crate::error::{Error, Result};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_CONCURRENT_HANDSHAKES: usize = 1024;

/// A PEM file that the caller has read.
pub struct PemFile {
    /// What error messages call the file.
    pub name: String,
    /// The content of the file.
    pub text: String,
}

/// A server's certificate chain and private key, ready to accept connections.
pub struct TlsIdentity {
    acceptor: TlsAcceptor,
}

impl TlsIdentity {
    /// Parses a certificate chain and its private key, and checks that they belong together.
    pub fn from_pem(chain_file: &PemFile, key_file: &PemFile) -> Result<TlsIdentity> {
        let certificates = CertificateDer::pem_slice_iter(chain_file.text.as_bytes());
        let chain = match certificates.collect::<Result<Vec<_>, _>>() {
            Ok(chain) if !chain.is_empty() => chain,
            _ => return Err(Error::NoCertificate(chain_file.name.clone())),
        };
        let key = PrivateKeyDer::from_pem_slice(key_file.text.as_bytes())
            .map_err(|_| Error::NoPrivateKey(key_file.name.clone()))?;
        let config = server_config(chain, key).map_err(Error::InvalidTlsIdentity)?;
        Ok(TlsIdentity { acceptor: Arc::new(config).into() })
    }

    /// Does the TLS handshake on each connection, and drops the connections on which it fails or times out.
    pub(crate) fn accept(self, connections: TcpIncoming) -> impl Stream<Item = io::Result<TlsStream<TcpStream>>> {
        connections
            .map(move |connection| handshake(self.acceptor.clone(), connection))
            .buffer_unordered(MAX_CONCURRENT_HANDSHAKES)
            .filter_map(future::ready)
            .map(Ok)
    }
}

fn server_config(
    chain: Vec<CertificateDer<'static>>,
    key: PrivateKeyDer<'static>,
) -> Result<ServerConfig, rustls::Error> {
    let mut config = ServerConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(chain, key)?;
    config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
    Ok(config)
}

async fn handshake(acceptor: TlsAcceptor, connection: io::Result<TcpStream>) -> Option<TlsStream<TcpStream>> {
    match tokio::time::timeout(HANDSHAKE_TIMEOUT, acceptor.accept(connection.ok()?)).await {
        Ok(Ok(stream)) => Some(stream),
        _ => None,
    }
}
