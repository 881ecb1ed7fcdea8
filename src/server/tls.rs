//! TLS for HTTP/2 and HTTP/1.1 alike. tonic's own offers only the first, which shuts out many probes.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use futures::{Stream, StreamExt};
use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;
use tonic::transport::server::TcpIncoming;

use crate::failure::{Failure, Result};
use crate::input;

const HANDSHAKE: Duration = Duration::from_secs(10);
const HANDSHAKES_AT_ONCE: usize = 1024;

pub fn acceptor(chain_file: &Path, key_file: &Path) -> Result<TlsAcceptor> {
    let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(input::text(chain_file)?.as_bytes()).collect();
    let chain = chain.ok().filter(|chain| !chain.is_empty());
    let chain = chain.ok_or_else(|| Failure::usage(format!("{} holds no PEM certificate", chain_file.display())))?;
    let key = PrivateKeyDer::from_pem_slice(input::text(key_file)?.as_bytes());
    let key = key.map_err(|_| Failure::usage(format!("{} holds no unencrypted PEM key", key_file.display())))?;
    let versions = ServerConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into())
        .with_safe_default_protocol_versions();
    let config = versions.and_then(|config| config.with_no_client_auth().with_single_cert(chain, key));
    let mut config =
        config.map_err(|error| Failure::usage(format!("the TLS certificate and key do not work together: {error}")))?;
    config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
    Ok(Arc::new(config).into())
}

/// The connections whose handshake succeeds.
pub fn accept(tls: TlsAcceptor, connections: TcpIncoming) -> impl Stream<Item = io::Result<TlsStream<TcpStream>>> {
    let shake = move |connection: io::Result<TcpStream>| {
        let tls = tls.clone();
        async move { tokio::time::timeout(HANDSHAKE, tls.accept(connection.ok()?)).await.ok()?.ok() }
    };
    connections.map(shake).buffer_unordered(HANDSHAKES_AT_ONCE).filter_map(|stream| async { stream.map(Ok) })
}
