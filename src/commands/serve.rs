//! `ghlake serve`: runs a server for Arrow Flight and Flight SQL.

use std::io;

use clap::Args;

use crate::args::lake::LakeArgs;
use crate::args::listen::{ListenArgs, WritableArgs};
use crate::args::query_limits::QueryLimitArgs;
use crate::error::Result;
use crate::signals;

/// The arguments of `ghlake serve`.
#[derive(Args)]
pub struct ServeCommand {
    /// Exit when stdin is closed, which happens when the program that started this server dies
    #[arg(long, hide = true)]
    until_stdin_closes: bool,
    /// Create the lake if it does not exist
    #[arg(long, hide = true)]
    create: bool,
    #[command(flatten)]
    writable: WritableArgs,
    #[command(flatten)]
    lake: LakeArgs,
    #[command(flatten)]
    server: ListenArgs,
    #[command(flatten)]
    limits: QueryLimitArgs,
}

impl ServeCommand {
    /// Serves until Ctrl-C or SIGTERM.
    pub async fn run(self) -> Result {
        let shutdown = signals::shutdown_token()?;
        let tokens = self.server.tokens()?;
        if self.writable.writable {
            tokens.check_full_access_is_possible()?;
        }
        let listener = self.server.bind(tokens).await?;
        let lake = if self.create { self.lake.open_or_create().await? } else { self.lake.open()? };
        // A location that is not a lake should fail the start, and not each query.
        ghlake_events::table::latest(&lake).await?;
        if self.until_stdin_closes {
            std::thread::spawn(exit_when_stdin_closes);
        }
        let engine = self.limits.server_engine(lake);
        Ok(ghlake_server::serve_flight(listener, engine, self.writable.writable, shutdown).await?)
    }
}

fn exit_when_stdin_closes() {
    let _ = io::copy(&mut io::stdin(), &mut io::sink());
    std::process::exit(0)
}
