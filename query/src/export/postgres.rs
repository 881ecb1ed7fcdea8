//! Sending an export to a PostgreSQL server.

use std::time::Duration;

use bytes::Bytes;
use futures::SinkExt;
use ghlake_table::causes;
use tokio_postgres::config::SslMode;
use tokio_postgres::{Client, Config, NoTls};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::{Export, STAGE};
use crate::error::{Error, Result};

impl Export {
    /// Returns how many rows were inserted or updated. No error repeats `url`, which may hold a password.
    pub async fn send(&mut self, url: &str) -> Result<u64> {
        let client = connect(url).await?;
        client.batch_execute(&self.begin).await.map_err(refused)?;
        let mut written = 0;
        while let Some(data) = self.next().await? {
            let mut sink = std::pin::pin!(client.copy_in(&self.copy).await.map_err(refused)?);
            sink.send(Bytes::from(data)).await.map_err(refused)?;
            sink.finish().await.map_err(refused)?;
            written += client.execute(&self.upsert, &[]).await.map_err(refused)?;
            client.batch_execute(&format!("TRUNCATE {STAGE}")).await.map_err(refused)?;
        }
        client.batch_execute(&self.end).await.map_err(refused)?;
        let in_doubt =
            |error| Error::Failed(format!("the export may not have been committed; run it again: {}", causes(&error)));
        client.batch_execute("COMMIT").await.map_err(in_doubt)?;
        Ok(written)
    }
}

async fn connect(url: &str) -> Result<Client> {
    // A certificate is always verified, so libpq's stricter modes are `require` here.
    let url = url.replace("sslmode=verify-full", "sslmode=require").replace("sslmode=verify-ca", "sslmode=require");
    let mut config: Config =
        url.parse().map_err(|error| Error::Invalid(format!("--to is no PostgreSQL URL: {}", causes(&error))))?;
    if let (None, Some(password)) = (config.get_password(), std::env::var_os("PGPASSWORD")) {
        config.password(password.as_encoded_bytes());
    }
    if config.get_connect_timeout().is_none() {
        config.connect_timeout(Duration::from_secs(10));
    }
    let unreachable = |error| Error::Failed(format!("cannot connect to PostgreSQL: {}", causes(&error)));
    let required = config.get_ssl_mode() == SslMode::Require;
    match MakeRustlsConnect::with_native_certs() {
        Ok((tls, _)) => match config.connect(tls).await {
            Ok((client, connection)) => return Ok(serve(client, connection)),
            Err(error) if required || !causes(&error).contains("TLS") => return Err(unreachable(error)),
            Err(error) => tracing::warn!("{}; going on without TLS, which sslmode=require forbids", causes(&error)),
        },
        Err(_) if required => return Err(Error::Failed("no certificate authority is known; set SSL_CERT_FILE".into())),
        Err(_) => {}
    }
    let (client, connection) = config.ssl_mode(SslMode::Disable).connect(NoTls).await.map_err(unreachable)?;
    Ok(serve(client, connection))
}

/// A connection that fails makes its client's next call fail.
fn serve(client: Client, connection: impl Future<Output: Send> + Send + 'static) -> Client {
    tokio::spawn(async { drop(connection.await) });
    client
}

fn refused(error: tokio_postgres::Error) -> Error {
    let cause = error.as_db_error().map_or_else(|| causes(&error), |refusal| refusal.message().into());
    Error::Failed(format!("the export failed, and changed nothing: {cause}"))
}
