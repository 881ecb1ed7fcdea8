//! One port for gRPC, health checks and metrics, behind one guard.

mod guard;
mod metrics;
pub mod page;
mod tls;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use axum::http::{StatusCode, header};
use axum::routing::get;
use clap::Args;
use futures::TryFutureExt;
use tokio::net::TcpListener;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;
use tonic_health::ServingStatus;

pub use self::guard::Tokens;
pub use self::metrics::Watched;
use crate::failure::{Failure, Result};

/// A peer that does not answer a ping is dropped, and its queries with it.
const PING: Duration = Duration::from_secs(60);

#[derive(Args)]
#[command(next_help_heading = "Server")]
pub struct Listen {
    /// The address to listen on; beyond loopback it takes a token or --insecure
    #[arg(long, env = "GHLAKE_LISTEN", value_name = "ADDR", default_value = "127.0.0.1:7070")]
    pub listen: String,
    /// A file that holds the token for every call, in place of the variable GHLAKE_TOKEN
    #[arg(long, env = "GHLAKE_TOKEN_FILE", value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// A file that holds the token for reading only, in place of the variable GHLAKE_READ_TOKEN
    #[arg(long, env = "GHLAKE_READ_TOKEN_FILE", value_name = "FILE")]
    read_token_file: Option<PathBuf>,
    /// Listen beyond loopback without a token
    #[arg(long, env = "GHLAKE_INSECURE", value_parser = clap::builder::BoolishValueParser::new())]
    insecure: bool,
    /// Serve TLS with this PEM certificate chain
    #[arg(long, env = "GHLAKE_TLS_CERT", value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// The certificate's PEM key
    #[arg(long, env = "GHLAKE_TLS_KEY", value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
}

impl Listen {
    pub async fn open(&self, takes_jobs: bool) -> Result<Door> {
        let tokens = Tokens::read(self.token_file.as_ref(), self.read_token_file.as_ref())?;
        if takes_jobs && tokens.read_only() {
            return Err(Failure::usage("with only a read token, nobody could submit or work; set GHLAKE_TOKEN too"));
        }
        let tls = self.tls_cert.as_ref().zip(self.tls_key.as_ref()).map(|(chain, key)| tls::acceptor(chain, key));
        Door::open(&self.listen, tokens, self.insecure, tls.transpose()?).await
    }
}

/// A port that is bound and may be served.
pub struct Door {
    listener: TcpListener,
    tokens: Tokens,
    tls: Option<TlsAcceptor>,
}

impl Door {
    pub async fn open(address: &str, tokens: Tokens, insecure: bool, tls: Option<TlsAcceptor>) -> Result<Door> {
        let resolved =
            tokio::net::lookup_host(address).await.ok().and_then(|found| found.min_by_key(|it| it.is_ipv6()));
        let resolved =
            resolved.ok_or_else(|| Failure::usage(format!("{address:?} is not an address like 127.0.0.1:7070")))?;
        if !resolved.ip().to_canonical().is_loopback() && tokens.is_empty() && !insecure {
            return Err(Failure::usage(format!(
                "listening on {address} would let in anybody who can reach it; set GHLAKE_TOKEN, or give --insecure"
            )));
        }
        let listener = TcpListener::bind(resolved).await;
        Ok(Door {
            listener: listener.map_err(|error| Failure::failed(format!("cannot listen on {address}: {error}")))?,
            tokens,
            tls,
        })
    }

    /// Serves until `stop`, and then for at most `grace` while calls are still running.
    pub async fn serve(self, routes: Routes, watched: Watched, stop: CancellationToken, grace: Duration) -> Result {
        let (health, health_service) = tonic_health::server::health_reporter();
        let (watched, stopping) = (Arc::new(watched), stop.clone());
        let is_ready = {
            let watched = watched.clone();
            move || watched.is_ready() && !stopping.is_cancelled()
        };
        let readyz = {
            let is_ready = is_ready.clone();
            move || async move {
                if is_ready() { (StatusCode::OK, "ready\n") } else { (StatusCode::SERVICE_UNAVAILABLE, "not ready\n") }
            }
        };
        let router = routes
            .add_service(health_service)
            .into_axum_router()
            .route("/healthz", get(|| async { "ok\n" }))
            .route("/readyz", get(readyz))
            .route(
                "/metrics",
                get(move || async move { ([(header::CONTENT_TYPE, metrics::CONTENT_TYPE)], metrics::render(watched)) }),
            )
            .layer(axum::middleware::from_fn_with_state(Arc::new(self.tokens), guard::check));

        let address = self.listener.local_addr().map_err(Failure::failed)?;
        tracing::info!("listening on {}://{address}", if self.tls.is_some() { "https" } else { "http" });
        let connections = TcpIncoming::from(self.listener).with_nodelay(Some(true));
        let server = Server::builder()
            .accept_http1(true)
            .http2_keepalive_interval(Some(PING))
            .http2_keepalive_timeout(Some(PING));
        let served = async {
            match self.tls {
                Some(tls) => {
                    server
                        .serve_with_incoming_shutdown(
                            Routes::from(router),
                            tls::accept(tls, connections),
                            stop.cancelled(),
                        )
                        .await
                }
                None => server.serve_with_incoming_shutdown(Routes::from(router), connections, stop.cancelled()).await,
            }
        };
        let report_health = async {
            loop {
                health
                    .set_service_status("", if is_ready() { ServingStatus::Serving } else { ServingStatus::NotServing })
                    .await;
                tokio::time::sleep(Duration::from_millis(250)).await;
            }
        };
        let overdue = async {
            stop.cancelled().await;
            tokio::time::sleep(grace).await;
        };
        tokio::select! {
            served = served.map_err(|error| Failure::failed(ghlake_table::causes(&error))) => served,
            () = overdue => Ok(()),
            never = report_health => never,
        }
    }
}
