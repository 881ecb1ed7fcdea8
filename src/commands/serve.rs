//! `ghlake serve`: runs a read-only server for Arrow Flight and Flight SQL.

use std::io;

use clap::Args;

use crate::args::lake::LakeArgs;
use crate::args::listen::ListenArgs;
use crate::args::query_limits::QueryLimitArgs;
use crate::error::Result;
use crate::signals;

/// The arguments of `ghlake serve`.
#[derive(Args)]
pub struct ServeCommand {
    /// Exit when stdin is closed, which happens when the program that started this server dies
    #[arg(long, hide = true)]
    until_stdin_closes: bool,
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
        let listener = self.server.bind(self.server.tokens()?).await?;
        let lake = self.lake.open()?;
        // A location that is not a lake should fail the start, and not each query.
        ghlake_events::table::latest(&lake).await?;
        if self.until_stdin_closes {
            std::thread::spawn(exit_when_stdin_closes);
        }
        let engine = self.limits.server_engine(lake);
        Ok(ghlake_server::serve_read_only(listener, engine, shutdown).await?)
    }
}

fn exit_when_stdin_closes() {
    let _ = io::copy(&mut io::stdin(), &mut io::sink());
    std::process::exit(0)
}
