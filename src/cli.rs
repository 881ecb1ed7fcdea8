//! The commands, each with its help.

use std::io::Write;

use clap::{CommandFactory, Parser, Subcommand};

#[cfg(feature = "sql")]
use crate::commands::build;
use crate::commands::{hours, ingest, jobs, read, serve, shard, upkeep, worker};
use crate::failure::Result;
use crate::logging::LogFormat;

/// Loads GH Archive into one open Delta table: fast, on one machine or many, exactly once.
#[derive(Parser)]
#[command(
    version,
    after_help = "Example:\n  ghlake ingest 2016-01-01\n  ghlake query 'SELECT type, count(*) FROM events GROUP BY type'"
)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
    /// How to write logs to stderr; GHLAKE_LOG sets their level
    #[arg(
        long,
        env = "GHLAKE_LOG_FORMAT",
        value_name = "FORMAT",
        default_value = "text",
        global = true,
        help_heading = "Logs"
    )]
    pub log_format: LogFormat,
}

#[derive(Subcommand)]
pub enum Command {
    /// Load a range of hours, as one commit
    #[command(after_help = "Example:\n  ghlake ingest 2016-01-01 2016-01-07 --lake ./lake")]
    Ingest(ingest::Ingest),
    /// Show which hours are loaded, empty, missing or failed
    #[command(after_help = "Example:\n  ghlake hours 2016-01")]
    Hours(hours::List),
    /// Show the records that were repaired or quarantined
    #[command(after_help = "Example:\n  ghlake damage 2017-11-08-1 --json")]
    Damage(hours::Damage),
    /// Run one SQL statement
    #[command(
        after_help = "Example:\n  ghlake query \"SELECT repo_name, count(*) AS n FROM stars GROUP BY 1 ORDER BY n DESC LIMIT 10\""
    )]
    Query(read::Query),
    /// Read rows of a table
    #[command(
        after_help = "Example:\n  ghlake scan 2016-01-01 -c created_at,repo.name --where \"type = 'ForkEvent'\" --format csv"
    )]
    Scan(read::ScanCommand),
    /// Take jobs, hand their shards to workers and commit them; also serves Flight
    #[command(
        after_help = "Example:\n  GHLAKE_TOKEN=... ghlake coordinator --listen 0.0.0.0:7070 --lake s3://bucket/gh"
    )]
    Coordinator(serve::CoordinatorCommand),
    /// Work for a coordinator
    #[command(after_help = "Example:\n  ghlake worker --coordinator http://127.0.0.1:7070")]
    Worker(worker::WorkerCommand),
    /// Serve the lake over Arrow Flight and Flight SQL, read-only
    #[command(after_help = "Example:\n  ghlake serve --listen 127.0.0.1:7070")]
    Serve(serve::Serve),
    /// List, show, follow and cancel jobs
    #[command(after_help = "Example:\n  ghlake jobs list --coordinator http://127.0.0.1:7070")]
    Jobs(jobs::Jobs),
    /// Plan, run and commit shards by hand, for Ray, Slurm or xargs
    #[command(
        subcommand,
        after_help = "Example:\n  ghlake shard plan 2016-01-01 | ghlake shard run | ghlake shard commit"
    )]
    Shard(shard::Shard),
    /// List a table's versions
    #[command(after_help = "Example:\n  ghlake history --limit 5")]
    History(upkeep::History),
    /// Give the events table the rows of an earlier version, by a new commit
    #[command(after_help = "Example:\n  ghlake restore 3")]
    Restore(upkeep::Restore),
    /// Hold the table's log against its files
    #[command(after_help = "Example:\n  ghlake verify --deep")]
    Verify(upkeep::Verify),
    /// List or delete lost attempts and replaced files
    #[command(after_help = "Example:\n  ghlake vacuum --retention 7d --delete")]
    Vacuum(upkeep::Vacuum),
    /// Bring derived tables up to date
    #[cfg(feature = "sql")]
    #[command(after_help = "Example:\n  ghlake derive\n  ghlake derive daily_activity my_table.sql")]
    Derive(build::Derive),
    /// Upsert a table into PostgreSQL, or write the script that does
    #[cfg(feature = "sql")]
    #[command(after_help = "Example:\n  ghlake export repo_names --to postgres://me@localhost/github")]
    Export(build::Export),
    /// Print a day's counts, and the commit messages that have listed words, as Markdown
    #[cfg(feature = "sql")]
    #[command(after_help = "Example:\n  ghlake digest 2016-01-01 --words words.txt > digest.md")]
    Digest(build::Digest),
    /// Print the script that completes commands and flags in a shell
    #[command(after_help = "Example:\n  source <(ghlake completions bash)")]
    Completions { shell: clap_complete::Shell },
}

impl Command {
    pub async fn run(self) -> Result {
        match self {
            Command::Ingest(command) => command.run().await,
            Command::Hours(command) => command.run().await,
            Command::Damage(command) => command.run().await,
            Command::Query(command) => command.run().await,
            Command::Scan(command) => command.run().await,
            Command::Coordinator(command) => command.run().await,
            Command::Worker(command) => command.run().await,
            Command::Serve(command) => command.run().await,
            Command::Jobs(command) => command.run().await,
            Command::Shard(command) => command.run().await,
            Command::History(command) => command.run().await,
            Command::Restore(command) => command.run().await,
            Command::Verify(command) => command.run().await,
            Command::Vacuum(command) => command.run().await,
            #[cfg(feature = "sql")]
            Command::Derive(command) => command.run().await,
            #[cfg(feature = "sql")]
            Command::Export(command) => command.run().await,
            #[cfg(feature = "sql")]
            Command::Digest(command) => command.run().await,
            Command::Completions { shell } => {
                // The generator panics if it cannot write.
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Cli::command(), "ghlake", &mut script);
                Ok(std::io::stdout().write_all(&script)?)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    fn lacking_examples(command: &clap::Command) -> Vec<String> {
        let own = command.get_after_help().is_none_or(|help| !help.to_string().contains("ghlake "));
        let below = command.get_subcommands().flat_map(lacking_examples);
        own.then(|| command.get_name().to_owned()).into_iter().chain(below).collect()
    }

    #[test]
    fn every_command_is_well_formed_and_has_an_example() {
        super::Cli::command().debug_assert();
        assert_eq!(lacking_examples(&super::Cli::command()), [""; 0]);
    }
}
