//! `ghlake worker`.

use std::sync::Arc;
use std::time::Duration;

use clap::Args;
use futures::future;
use ghlake_worker::session::Session;
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;

use crate::args::{self, Remote, WorkerArgs};
use crate::failure::{Failure, Result};
use crate::server::{Door, Tokens, Watched};
use crate::signals;

#[derive(Args)]
pub struct WorkerCommand {
    /// What the coordinator calls it [default: the host's name and the process id]
    #[arg(long, env = "GHLAKE_WORKER_NAME")]
    name: Option<String>,
    /// Serve health checks and metrics here
    #[arg(long, env = "GHLAKE_WORKER_LISTEN", value_name = "ADDR")]
    listen: Option<String>,
    /// Listen beyond loopback without a token
    #[arg(long, env = "GHLAKE_INSECURE", value_parser = clap::builder::BoolishValueParser::new())]
    insecure: bool,
    /// How long it may take to finish its shards after SIGTERM; the rest go to other workers
    #[arg(long, env = "GHLAKE_DRAIN_TIMEOUT", value_name = "TIME", default_value = "25s", value_parser = args::duration)]
    drain_timeout: Duration,
    #[command(flatten)]
    worker: WorkerArgs,
    #[command(flatten)]
    remote: Remote,
}

impl WorkerCommand {
    pub async fn run(self) -> Result {
        let builder = self.remote.builder(&[])?.ok_or(Failure::usage("name the coordinator with --coordinator"))?;
        let (client, drain) = (builder.connect_lazily()?, signals::stop()?);
        let name = self.name.unwrap_or_else(|| format!("{}-{}", host_name(), std::process::id()));
        let session = Arc::new(Session { worker: self.worker.worker(), name, drain, joined: Default::default() });
        let door = match &self.listen {
            Some(address) => Some(
                Door::open(address, Tokens::read(self.remote.token_file.as_ref(), None)?, self.insecure, None).await?,
            ),
            None => None,
        };
        let probes = async {
            let Some(door) = door else { return future::pending().await };
            let watched = Watched { worker: Some(session.clone()), ..Default::default() };
            door.serve(Routes::default(), watched, CancellationToken::new(), Duration::ZERO).await
        };
        let overdue = async {
            session.drain.cancelled().await;
            tracing::info!("draining: finishing the shards in hand");
            tokio::time::sleep(self.drain_timeout).await;
            tracing::warn!("leaving the unfinished shards to other workers");
        };
        tracing::info!("worker {} takes {} shards at once", session.name, session.worker.slots());
        tokio::select! {
            worked = session.run(|reports| client.work(reports)) => worked.map_err(Failure::failed),
            served = probes => served,
            () = overdue => Ok(()),
        }
    }
}

fn host_name() -> String {
    let name = args::variable("HOSTNAME").or_else(|| std::fs::read_to_string("/etc/hostname").ok());
    name.map_or("worker".into(), |name| name.trim().into())
}
