//! The `ghlake` command. It only wires the crates together and prints: `cli` says what can be asked,
//! `commands` do it, `server` listens, and `print` shows the results.

mod args;
mod cli;
mod commands;
mod failure;
mod input;
mod logging;
mod print;
mod server;
mod signals;

use std::process::ExitCode;
use std::time::Duration;

use clap::Parser;

use crate::cli::Cli;
use crate::failure::Failure;

fn main() -> ExitCode {
    let cli = match Cli::try_parse() {
        Ok(cli) => cli,
        Err(error) => return failure::of_arguments(error),
    };
    logging::start(cli.log_format);
    // Two providers are compiled in, so rustls cannot pick one by itself.
    let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
    let outcome = match tokio::runtime::Runtime::new() {
        Ok(runtime) => {
            let outcome = runtime.block_on(cli.command.run());
            // Long enough for abandoned work to remove its hidden files.
            runtime.shutdown_timeout(Duration::from_secs(2));
            outcome
        }
        Err(error) => Err(Failure::failed(format!("cannot start threads: {error}"))),
    };
    outcome.map_or_else(|failure| failure.exit(cli.log_format), |()| ExitCode::SUCCESS)
}
