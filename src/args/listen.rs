//! The flags of a server's port: its address, tokens and TLS certificate.

use std::path::{Path, PathBuf};

use clap::Args;
use ghlake_server::{Listener, ListenerSettings, PemFile, TlsIdentity, Tokens};

use crate::environment::{self, READ_TOKEN_VARIABLE, TOKEN_VARIABLE};
use crate::error::Result;
use crate::input;

/// Where a server listens, and who may call it.
#[derive(Args)]
#[command(next_help_heading = "Server")]
pub struct ListenArgs {
    /// The address to listen on. An address other than loopback requires a token or --insecure
    #[arg(long, env = "GHLAKE_LISTEN", value_name = "ADDR", default_value = "127.0.0.1:7070")]
    pub listen: String,
    /// Read the token that allows every call from this file instead of the variable GHLAKE_TOKEN
    #[arg(long, env = "GHLAKE_TOKEN_FILE", value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// Read the token that allows only reading from this file instead of the variable GHLAKE_READ_TOKEN
    #[arg(long, env = "GHLAKE_READ_TOKEN_FILE", value_name = "FILE")]
    read_token_file: Option<PathBuf>,
    /// Allow listening without a token on an address other than loopback
    #[arg(long, env = "GHLAKE_INSECURE", value_parser = clap::builder::BoolishValueParser::new())]
    insecure: bool,
    /// Serve TLS with the certificate chain in this PEM file
    #[arg(long, env = "GHLAKE_TLS_CERT", value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// The PEM file with the private key for --tls-cert
    #[arg(long, env = "GHLAKE_TLS_KEY", value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
}

impl ListenArgs {
    /// Reads the server's tokens from their files or variables.
    pub fn tokens(&self) -> Result<Tokens> {
        Ok(Tokens {
            full: environment::read_token(self.token_file.as_deref(), TOKEN_VARIABLE)?,
            read: environment::read_token(self.read_token_file.as_deref(), READ_TOKEN_VARIABLE)?,
        })
    }

    /// Binds the port, which will be protected by `tokens`.
    pub async fn bind(&self, tokens: Tokens) -> Result<Listener> {
        let tls = match (&self.tls_cert, &self.tls_key) {
            (Some(chain), Some(key)) => Some(TlsIdentity::from_pem(&read_pem(chain)?, &read_pem(key)?)?),
            _ => None,
        };
        let settings = ListenerSettings { address: self.listen.clone(), tokens, insecure: self.insecure, tls };
        Ok(Listener::bind(settings).await?)
    }
}

fn read_pem(path: &Path) -> Result<PemFile> {
    Ok(PemFile { name: path.display().to_string(), text: input::read_text(path)? })
}

/// Whether a server accepts writes.
#[derive(Args)]
pub struct WritableArgs {
    /// Let clients create and change users' tables. If the server has tokens, that needs the full one
    #[arg(long, env = "GHLAKE_WRITABLE", value_parser = clap::builder::BoolishValueParser::new())]
    pub writable: bool,
}
