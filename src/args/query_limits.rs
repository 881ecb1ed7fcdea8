//! The flags that limit the resources of queries and scans.

use std::sync::Arc;
use std::time::Duration;

use clap::{Args, FromArgMatches};
use ghlake_delta::Lake;
use ghlake_query::{Engine, Limits};

use crate::args::values::{MAX_DURATION, core_count, parse_count, parse_duration, parse_memory};
use crate::error::Result;

const DEFAULT_SERVER_TIMEOUT: Duration = Duration::from_secs(600);

/// The limits of a query engine in this process.
#[derive(Args)]
#[command(next_help_heading = "Query limits")]
pub struct QueryLimitArgs {
    /// The number of threads that run queries [default: one for each core]
    #[arg(long, env = "GHLAKE_QUERY_THREADS", value_name = "N", value_parser = parse_count)]
    query_threads: Option<usize>,
    /// The memory that all queries share for sorts, joins and aggregations. Beyond it, they spill to TMPDIR
    #[arg(long, env = "GHLAKE_QUERY_MEMORY", value_name = "SIZE", default_value = "1GiB", value_parser = parse_memory)]
    query_memory: u64,
    /// The memory for keeping decoded parts of the index, which makes later queries faster
    #[arg(long, env = "GHLAKE_CACHE_MEMORY", value_name = "SIZE", default_value = "512MiB", value_parser = parse_memory)]
    cache_memory: u64,
    /// The time limit for a whole SQL statement, or for each batch of a scan [default: 10m on a server, otherwise none]
    #[arg(long, env = "GHLAKE_QUERY_TIMEOUT", value_name = "TIME", value_parser = parse_duration)]
    query_timeout: Option<Duration>,
    /// The maximum number of concurrent queries
    #[arg(long, env = "GHLAKE_MAX_QUERIES", value_name = "N", default_value = "32", value_parser = parse_count)]
    max_queries: usize,
}

impl QueryLimitArgs {
    /// Reads the limits from their environment variables, for a command that does not have these flags.
    pub fn from_environment() -> Result<QueryLimitArgs> {
        let command = QueryLimitArgs::augment_args(clap::Command::new("ghlake"));
        let matches = command.try_get_matches_from(["ghlake"])?;
        Ok(QueryLimitArgs::from_arg_matches(&matches)?)
    }

    /// Creates an engine for this command's own queries, which have no time limit by default.
    pub fn local_engine(&self, lake: Lake) -> Arc<Engine> {
        self.engine(lake, MAX_DURATION)
    }

    /// Creates an engine for the queries of a server's clients.
    pub fn server_engine(&self, lake: Lake) -> Arc<Engine> {
        self.engine(lake, DEFAULT_SERVER_TIMEOUT)
    }

    fn engine(&self, lake: Lake, default_timeout: Duration) -> Arc<Engine> {
        let limits = Limits {
            threads: self.query_threads.unwrap_or_else(core_count),
            memory_bytes: self.query_memory,
            cache_bytes: self.cache_memory,
            timeout: self.query_timeout.unwrap_or(default_timeout),
            max_queries: self.max_queries,
        };
        Engine::new(lake, limits)
    }
}
