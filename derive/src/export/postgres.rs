//! Connects to a PostgreSQL server, with TLS if possible.

use std::time::Duration;

use ghlake_delta::error_chain;
use ghlake_query::{Error, Result};
use tokio_postgres::config::SslMode;
use tokio_postgres::{Client, Config, NoTls};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::tls::{Connector, is_tls_failure};

const DEFAULT_CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// Connects to `url`. If TLS cannot be set up and the URL does not require it, this connects without it.
///
/// No error repeats `url`, which may hold a password.
pub(super) async fn connect(url: &str) -> Result<Client> {
    let mut config = parse_url(url)?;
    let requires_tls = config.get_ssl_mode() == SslMode::Require;
    match MakeRustlsConnect::with_native_certs() {
        Ok((rustls, _)) => match config.connect(Connector(rustls)).await {
            Ok((client, connection)) => {
                run_in_background(connection);
                return Ok(client);
            }
            Err(error) if requires_tls || !is_tls_failure(&error, &config) => return Err(cannot_connect(error)),
            Err(error) => {
                tracing::warn!("{}; going on without TLS, which sslmode=require forbids", error_chain(&error));
            }
        },
        Err(_) if requires_tls => {
            return Err(Error::Failed("no certificate authority is known; set SSL_CERT_FILE".into()));
        }
        Err(_) => {}
    }
    let (client, connection) = config.ssl_mode(SslMode::Disable).connect(NoTls).await.map_err(cannot_connect)?;
    run_in_background(connection);
    Ok(client)
}

fn parse_url(url: &str) -> Result<Config> {
    // The server's certificate is always verified, so libpq's stricter modes mean the same as `require` here.
    let url = url.replace("sslmode=verify-full", "sslmode=require").replace("sslmode=verify-ca", "sslmode=require");
    let mut config: Config =
        url.parse().map_err(|error| Error::Invalid(format!("--to is no PostgreSQL URL: {}", error_chain(&error))))?;
    if config.get_password().is_none()
        && let Some(password) = std::env::var_os("PGPASSWORD")
    {
        config.password(password.as_encoded_bytes());
    }
    if config.get_connect_timeout().is_none() {
        config.connect_timeout(DEFAULT_CONNECT_TIMEOUT);
    }
    Ok(config)
}

/// The connection's own result is ignored, because a connection that fails makes its client's next call fail.
fn run_in_background(connection: impl Future<Output: Send> + Send + 'static) {
    tokio::spawn(async { drop(connection.await) });
}

fn cannot_connect(error: tokio_postgres::Error) -> Error {
    Error::Failed(format!("cannot connect to PostgreSQL: {}", error_chain(&error)))
}
