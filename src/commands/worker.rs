//! `ghlake worker`: processes the shards that a coordinator assigns.

use std::sync::Arc;
use std::time::Duration;

use clap::Args;
use futures::future;
use ghlake_server::{Listener, ListenerSettings, Tokens};
use ghlake_worker::session::Session;

use crate::args::connection::ConnectionArgs;
use crate::args::values::parse_duration;
use crate::args::worker::WorkerArgs;
use crate::environment::{self, READ_TOKEN_VARIABLE};
use crate::error::{CommandError, Result};
use crate::signals;

/// The arguments of `ghlake worker`.
#[derive(Args)]
pub struct WorkerCommand {
    /// The name under which the coordinator shows this worker [default: the host name and the process id]
    #[arg(long, env = "GHLAKE_WORKER_NAME")]
    name: Option<String>,
    /// Serve health checks and metrics on this address
    #[arg(long, env = "GHLAKE_WORKER_LISTEN", value_name = "ADDR")]
    listen: Option<String>,
    /// Allow listening without a token on an address other than loopback
    #[arg(long, env = "GHLAKE_INSECURE", value_parser = clap::builder::BoolishValueParser::new())]
    insecure: bool,
    /// How long to keep working on the current shards after SIGTERM. Unfinished shards then go to other workers
    #[arg(
        long,
        env = "GHLAKE_DRAIN_TIMEOUT",
        value_name = "TIME",
        default_value = "25s",
        value_parser = parse_duration
    )]
    drain_timeout: Duration,
    #[command(flatten)]
    worker: WorkerArgs,
    #[command(flatten)]
    connection: ConnectionArgs,
}

impl WorkerCommand {
    /// Works until it has drained after Ctrl-C or SIGTERM, or until the coordinator refuses it.
    pub async fn run(self) -> Result {
        let Some(builder) = self.connection.client_builder()? else {
            return Err(CommandError::usage("name the coordinator with --coordinator"));
        };
        let client = builder.connect_lazily()?;
        let session = Arc::new(Session {
            drain: signals::shutdown_token()?,
            name: self.name.clone().unwrap_or_else(default_name),
            worker: self.worker.create_worker(),
            joined: Default::default(),
        });
        let listener = self.bind_listener().await?;
        let serve_probes = async {
            match listener {
                Some(listener) => ghlake_server::serve_worker_probes(listener, session.clone()).await,
                None => future::pending().await,
            }
        };
        tracing::info!("worker {} runs up to {} shards at once", session.name, session.worker.slots());
        tokio::select! {
            result = session.run(|messages| client.work(messages)) => result.map_err(CommandError::failed),
            result = serve_probes => Ok(result?),
            () = self.drain_deadline(&session) => Ok(()),
        }
    }

    /// Binds the port for health checks and metrics, if `--listen` names one.
    async fn bind_listener(&self) -> Result<Option<Listener>> {
        let Some(address) = self.listen.clone() else { return Ok(None) };
        let tokens =
            Tokens { full: self.connection.full_token()?, read: environment::read_token(None, READ_TOKEN_VARIABLE)? };
        let settings = ListenerSettings { address, tokens, insecure: self.insecure, tls: None };
        Ok(Some(Listener::bind(settings).await?))
    }

    /// Returns when the worker has been draining for `--drain-timeout`.
    async fn drain_deadline(&self, session: &Session) {
        session.drain.cancelled().await;
        tracing::info!("draining: finishing the current shards");
        tokio::time::sleep(self.drain_timeout).await;
        tracing::warn!("leaving the unfinished shards to other workers");
    }
}

fn default_name() -> String {
    let host = environment::variable("HOSTNAME").or_else(|| std::fs::read_to_string("/etc/hostname").ok());
    format!("{}-{}", host.as_deref().unwrap_or("worker").trim(), std::process::id())
}
