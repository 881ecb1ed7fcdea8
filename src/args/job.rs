//! The flags that set the options of an ingest job.

use std::time::Duration;

use bytesize::ByteSize;
use clap::Args;
use ghlake_proto::v1::Options;

use crate::args::values::{parse_duration, to_millis};
use crate::error::{CommandError, Result};

/// The options of a job. A flag that is not given stays unset, and [`Options`] supplies its default.
#[derive(Args)]
#[command(next_help_heading = "Job")]
pub struct JobArgs {
    /// Reload hours that are already loaded, and replace their rows in the same commit
    #[arg(long)]
    overwrite: bool,
    /// Reload an hour that is already loaded only if its source file has changed
    #[arg(long)]
    refresh: bool,
    /// Fail the job if any hour is missing from the source
    #[arg(long)]
    require_all: bool,
    /// If some hours fail, commit the others instead of failing the job
    #[arg(long)]
    skip_failed: bool,
    /// Also store each downloaded file, unchanged, in LAKE/raw
    #[arg(long)]
    keep_raw: bool,
    /// Only store the downloaded files in LAKE/raw, without loading them into the table
    #[arg(long)]
    raw_only: bool,
    /// The zstd compression level, from 1 to 22. Higher levels write smaller files, more slowly [default: 1]
    #[arg(long, env = "GHLAKE_COMPRESSION_LEVEL", value_name = "N")]
    compression_level: Option<u32>,
    /// The number of hours in a shard, which is the unit of work that a worker is given [default: 1]
    #[arg(long, env = "GHLAKE_SHARD_HOURS", value_name = "N")]
    shard_hours: Option<u32>,
    /// Fail an hour if one of its records is larger than this [default: 64MiB]
    #[arg(long, env = "GHLAKE_MAX_RECORD", value_name = "SIZE")]
    max_record: Option<ByteSize>,
    /// Fail an hour if the JSON of one of its records is nested deeper than this [default: 512]
    #[arg(long, env = "GHLAKE_MAX_DEPTH", value_name = "N")]
    max_depth: Option<u32>,
    /// Fail an hour if its decompressed size is larger than this [default: 16GiB]
    #[arg(long, env = "GHLAKE_MAX_HOUR", value_name = "SIZE")]
    max_hour: Option<ByteSize>,
    /// How many times to retry a failed download [default: 8]
    #[arg(long, env = "GHLAKE_RETRIES", value_name = "N")]
    retries: Option<u32>,
    /// How long to wait for a connection to the source [default: 5s]
    #[arg(long, env = "GHLAKE_CONNECT_TIMEOUT", value_name = "TIME", value_parser = parse_duration)]
    connect_timeout: Option<Duration>,
    /// How long a download may go without receiving data before it is retried [default: 30s]
    #[arg(long, env = "GHLAKE_STALL_TIMEOUT", value_name = "TIME", value_parser = parse_duration)]
    stall_timeout: Option<Duration>,
}

impl JobArgs {
    /// The job's options. Fails if a value is out of range, or if two flags conflict.
    pub fn options(&self) -> Result<Options> {
        let options = Options {
            index: false,
            overwrite: self.overwrite,
            refresh: self.refresh,
            require_all: self.require_all,
            skip_failed: self.skip_failed,
            keep_raw: self.keep_raw,
            raw_only: self.raw_only,
            shard_hours: self.shard_hours,
            max_record_bytes: self.max_record.map(|size| size.as_u64()),
            max_depth: self.max_depth,
            max_hour_bytes: self.max_hour.map(|size| size.as_u64()),
            retries: self.retries,
            connect_timeout_ms: self.connect_timeout.map(to_millis),
            stall_timeout_ms: self.stall_timeout.map(to_millis),
            compression_level: self.compression_level,
        };
        options.check().map_err(CommandError::Usage)?;
        Ok(options)
    }
}
