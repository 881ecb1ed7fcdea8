//! The flags with which a command connects to a ghlake server.

use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use ghlake_client::{Builder, Client};

use crate::args::values::parse_duration;
use crate::environment::{self, READ_TOKEN_VARIABLE, TOKEN_VARIABLE};
use crate::error::{CommandError, Result};
use crate::input;

/// Which server to use, and how to reach it.
#[derive(Args)]
#[command(next_help_heading = "Connection")]
pub struct ConnectionArgs {
    /// The coordinator to connect to, as http://HOST:PORT or https://HOST:PORT. Queries and scans can use any ghlake
    /// server [env: GHLAKE_COORDINATOR]
    #[arg(long, visible_alias = "server", value_name = "URL", global = true)]
    coordinator: Option<String>,
    /// Read the token from this file instead of the variable GHLAKE_TOKEN
    #[arg(long, env = "GHLAKE_TOKEN_FILE", value_name = "FILE", global = true)]
    token_file: Option<PathBuf>,
    /// Trust the certificate authority in this PEM file instead of the system's authorities
    #[arg(long, env = "GHLAKE_TLS_CA", value_name = "FILE", global = true)]
    tls_ca: Option<PathBuf>,
    /// How long to keep trying to reconnect if the coordinator becomes unreachable while a job is being watched
    #[arg(
        long,
        env = "GHLAKE_RECONNECT_TIMEOUT",
        value_name = "TIME",
        default_value = "5m",
        value_parser = parse_duration,
        global = true
    )]
    reconnect_timeout: Duration,
}

impl ConnectionArgs {
    /// Connects to the server, or returns `None` if the command is to work without one.
    ///
    /// `local_flag` names a flag on the command line that only makes sense without a server, such as `--lake`. It
    /// overrides the variable `GHLAKE_COORDINATOR`, and conflicts with the flag `--coordinator`.
    pub async fn connect(&self, local_flag: Option<&str>) -> Result<Option<Client>> {
        match local_flag {
            Some(flag) if self.coordinator.is_some() => Err(CommandError::usage(format!(
                "{flag} is the coordinator's own setting, so it cannot be used with --coordinator"
            ))),
            Some(_) => Ok(None),
            None => match self.client_builder()? {
                Some(builder) => Ok(Some(builder.connect().await?)),
                None => Ok(None),
            },
        }
    }

    /// A builder with all the connection's settings, or `None` if no server is named.
    pub fn client_builder(&self) -> Result<Option<Builder>> {
        let Some(url) = self.coordinator.clone().or_else(|| environment::variable("GHLAKE_COORDINATOR")) else {
            return Ok(None);
        };
        let mut builder = Client::builder(url).reconnect_timeout(self.reconnect_timeout);
        if let Some(token) = self.full_token()?.or_else(|| environment::variable(READ_TOKEN_VARIABLE)) {
            builder = builder.token(token);
        }
        if let Some(path) = &self.tls_ca {
            builder = builder.ca_certificate(input::read_text(path)?);
        }
        Ok(Some(builder))
    }

    /// The token that allows every call, if one is set.
    pub fn full_token(&self) -> Result<Option<String>> {
        environment::read_token(self.token_file.as_deref(), TOKEN_VARIABLE)
    }
}
