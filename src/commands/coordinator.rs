//! `ghlake coordinator`: runs the server that accepts jobs and assigns their shards to workers.

use std::time::Duration;

use clap::Args;
use ghlake_coordinator::scheduler::SchedulerConfig;
use ghlake_coordinator::{Coordinator, CoordinatorSettings};

use crate::args::lake::LakeArgs;
use crate::args::listen::{ListenArgs, WritableArgs};
use crate::args::query_limits::QueryLimitArgs;
use crate::args::source::SourceArgs;
use crate::args::values::{parse_count, parse_duration};
use crate::commands::hooks::commit_hooks;
use crate::error::{CommandError, Result};
use crate::signals;

const MIN_LEASE: Duration = Duration::from_millis(500);
const MAX_HEARTBEAT_INTERVAL: Duration = Duration::from_secs(1);

/// The arguments of `ghlake coordinator`.
#[derive(Args)]
pub struct CoordinatorCommand {
    #[command(flatten)]
    lake: LakeArgs,
    #[command(flatten)]
    source: SourceArgs,
    /// The coordinator's name. After a restart, it resumes the unfinished jobs that were submitted under the same name
    /// [default: the value of --listen]
    #[arg(long, env = "GHLAKE_NAME", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    name: Option<String>,
    /// Reassign a worker's shards if it sends no heartbeat for this long
    #[arg(long, env = "GHLAKE_LEASE", value_name = "TIME", default_value = "20s", value_parser = parse_duration)]
    lease: Duration,
    /// How long one of a job's last shards must have been running before a second worker may also attempt it
    #[arg(
        long,
        env = "GHLAKE_STRAGGLER_AFTER",
        value_name = "TIME",
        default_value = "10s",
        value_parser = parse_duration
    )]
    straggler_after: Duration,
    /// The maximum number of unfinished jobs. Further jobs are refused
    #[arg(long, env = "GHLAKE_MAX_JOBS", value_name = "N", default_value = "64", value_parser = parse_count)]
    max_jobs: usize,
    #[command(flatten)]
    writable: WritableArgs,
    #[command(flatten)]
    server: ListenArgs,
    #[command(flatten)]
    limits: QueryLimitArgs,
}

impl CoordinatorCommand {
    /// Serves until Ctrl-C or SIGTERM.
    pub async fn run(self) -> Result {
        if self.lease < MIN_LEASE {
            return Err(CommandError::usage("--lease must be 500ms or more"));
        }
        let source = self.source.for_remote_workers()?;
        let shutdown = signals::shutdown_token()?;
        let tokens = self.server.tokens()?;
        tokens.check_full_access_is_possible()?;
        // The port is bound first, so that a second coordinator on the same port fails before it resumes any job.
        let listener = self.server.bind(tokens).await?;

        let lake = self.lake.open_or_create().await?;
        let engine = self.limits.server_engine(lake.clone());
        let settings = CoordinatorSettings {
            name: self.name.unwrap_or(self.server.listen),
            source,
            converter: ghlake_worker::CONVERTER,
            scheduling: SchedulerConfig { lease: self.lease, straggler: self.straggler_after },
            heartbeat: (self.lease / 4).min(MAX_HEARTBEAT_INTERVAL),
            max_jobs: self.max_jobs,
            hooks: commit_hooks(engine.clone()),
        };
        let coordinator = Coordinator::start(lake, settings).await?;
        Ok(ghlake_server::serve_coordinator(listener, coordinator, engine, self.writable.writable, shutdown).await?)
    }
}
