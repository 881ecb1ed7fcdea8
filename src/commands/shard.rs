//! `ghlake shard`: the protocol by hand, as protobuf JSON on stdin and stdout.

use std::path::{Path, PathBuf};

use clap::Subcommand;
use futures::{StreamExt, stream};
use ghlake_coordinator::by_hand;
use ghlake_proto::v1::{Job, Outcome, ShardResult, ShardSpec};

use crate::args::{Hours, JobArgs, LakeArg, SourceArg, WorkerArgs};
use crate::failure::{Failure, Result};
use crate::input;
use crate::print::{self, report};

#[derive(Subcommand)]
pub enum Shard {
    /// Submit a job and print its ShardSpecs, one a line
    #[command(after_help = "Example:\n  ghlake shard plan 2016-01 --shard-hours 6 > specs.jsonl")]
    Plan {
        #[command(flatten)]
        hours: Hours,
        #[command(flatten)]
        lake: LakeArg,
        #[command(flatten)]
        source: SourceArg,
        #[command(flatten)]
        job: JobArgs,
    },
    /// Prepare the hours of ShardSpecs and print their ShardResults, one a line
    #[command(
        after_help = "Example:\n  xargs -d '\\n' -n 1 -P 4 ghlake shard run --threads 1 < specs.jsonl > results.jsonl"
    )]
    Run {
        /// Specs as JSON [default: read them from stdin]
        specs: Vec<String>,
        #[command(flatten)]
        worker: WorkerArgs,
    },
    /// Make one commit of a job's ShardResults
    #[command(after_help = "Example:\n  ghlake shard commit results.jsonl --json")]
    Commit {
        /// Files of results
        #[arg(default_value = "-")]
        files: Vec<PathBuf>,
        /// Refuse the results of any other job
        #[arg(long)]
        job: Option<String>,
        /// Print the report as `ingest --json` does
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        lake: LakeArg,
    },
}

impl Shard {
    pub async fn run(self) -> Result {
        match self {
            Shard::Plan { hours, lake, source, job } => {
                let (range, options, source) = (hours.required()?, job.options()?, source.source(false)?);
                by_hand::plan(&lake.open_or_create().await?, &source, range, options)
                    .await?
                    .iter()
                    .try_for_each(print::json)
            }
            Shard::Run { specs, worker } if specs.is_empty() => {
                run(input::json_values("ShardSpec", Path::new("-"))?, &worker).await
            }
            Shard::Run { specs, worker } => {
                let specs = input::parse_values(&specs.join("\n"));
                run(specs.map_err(|error| Failure::usage(format!("an argument is no ShardSpec: {error}")))?, &worker)
                    .await
            }
            Shard::Commit { files, job, json, lake } => {
                report::conclude(commit(&files, job.as_deref(), &lake).await, json, false)
            }
        }
    }
}

/// Prints every result, and then fails if one of them would fail its job.
async fn run(specs: Vec<ShardSpec>, settings: &WorkerArgs) -> Result {
    if specs.iter().any(|spec| spec.job.is_empty() || spec.lake.is_empty()) {
        return Err(Failure::usage("a ShardSpec names its job and its lake; `ghlake shard plan` prints them"));
    }
    let worker = settings.worker();
    let run = |spec: ShardSpec| {
        let worker = worker.clone();
        tokio::spawn(async move { (worker.run(&spec, &worker.total).await, spec.options.unwrap_or_default()) })
    };
    let (mut results, mut first_failure) = (stream::iter(specs).map(run).buffer_unordered(worker.slots()), None);
    while let Some(ran) = results.next().await {
        let (result, options) = ran.map_err(Failure::failed)?;
        print::json(&result)?;
        let fatal = |outcome| outcome == Outcome::Blocked || outcome == Outcome::Failed && !options.skip_failed;
        first_failure = first_failure.or(result.hours.into_iter().find(|hour| fatal(hour.outcome())));
    }
    first_failure.map_or(Ok(()), |hour| Err(Failure::failed(format!("{} failed: {}", hour.hour, hour.error))))
}

async fn commit(files: &[PathBuf], job: Option<&str>, lake: &LakeArg) -> Result<Job> {
    let results =
        files.iter().map(|file| input::json_values::<ShardResult>("ShardResult", file)).collect::<Result<Vec<_>>>()?;
    Ok(by_hand::commit(&lake.open()?, job, results.into_iter().flatten().collect()).await?)
}
