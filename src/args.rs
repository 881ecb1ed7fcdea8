//! Groups of flags that several commands share, and the settings that they stand for.

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use bytesize::ByteSize;
use clap::Args;
use ghlake_client::{Builder, Client};
use ghlake_coordinator::plan::Source;
use ghlake_proto::HourRange;
use ghlake_proto::v1::Options;
use ghlake_table::Lake;
use ghlake_worker::Location;

use crate::failure::{Failure, Result};
use crate::input;

const ARCHIVE: &str = "https://data.gharchive.org";

/// A variable that is empty counts as unset.
pub fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

#[derive(Args)]
pub struct Hours {
    /// The first year, month, day or hour: 2016, 2016-01, 2016-01-01 or 2016-01-01-5
    pub from: Option<String>,
    /// The last one, included [default: the end of FROM]
    pub to: Option<String>,
}

impl Hours {
    /// The part of the range in which the archive has existed, if a range was given.
    pub fn range(&self) -> Result<Option<HourRange>> {
        let Some(from) = &self.from else { return Ok(None) };
        let asked = HourRange::parse(from, self.to.as_deref())?;
        let range = asked.within_archive(chrono::Utc::now())?;
        self.warn_of_zone(range);
        if range != asked {
            tracing::info!("cutting the range to the archive's lifetime: {range}");
        }
        Ok(Some(range))
    }

    pub fn warn_of_zone(&self, taken: HourRange) {
        if [&self.from, &self.to].into_iter().flatten().any(|end| HourRange::zone_misleads(end)) {
            tracing::warn!(
                "files of 2012 to 2014 are named by US Pacific time; taking {taken} as file names, not as UTC"
            );
        }
    }

    pub fn required(&self) -> Result<HourRange> {
        self.range()?.ok_or_else(|| Failure::usage("name the hours, like 2016-01-01 or 2016-01-01-5 2016-01-01-9"))
    }
}

// The variables of these three are read here and not by clap: a flag must win over a variable that
// contradicts it, and a source's credentials must stay out of clap's messages.
#[derive(Args)]
pub struct LakeArg {
    /// A folder or s3://bucket/prefix [env: GHLAKE_LAKE] [default: ./lake]
    #[arg(long, global = true)]
    pub lake: Option<String>,
}

impl LakeArg {
    fn location(&self) -> String {
        self.lake.clone().or_else(|| variable("GHLAKE_LAKE")).unwrap_or("lake".into())
    }

    pub fn open(&self) -> Result<Lake> {
        Ok(Lake::open(&self.location())?)
    }

    pub async fn open_or_create(&self) -> Result<Lake> {
        Ok(Lake::open_or_create(&self.location()).await?)
    }
}

#[derive(Args)]
pub struct SourceArg {
    /// A base URL, a folder, s3://bucket/prefix, or a template like URL/{year}/{name}.json.gz
    /// [env: GHLAKE_SOURCE] [default: https://data.gharchive.org]
    #[arg(long)]
    pub source: Option<String>,
}

impl SourceArg {
    /// A folder must exist only if it is read `here`: a cluster's may be mounted on its workers alone.
    pub fn source(&self, here: bool) -> Result<Source> {
        let text = self.source.clone().or_else(|| variable("GHLAKE_SOURCE")).unwrap_or(ARCHIVE.into());
        let location: Location = text.parse().map_err(Failure::Usage)?;
        match location.check_folder() {
            Err(absent) if here => return Err(Failure::Usage(absent)),
            Err(absent) => tracing::warn!("{absent}; the workers must have it"),
            Ok(()) => {}
        }
        Ok(Source { with_credentials: location.with_credentials().into(), name: location.to_string() })
    }
}

#[derive(Args)]
#[command(next_help_heading = "Connection")]
pub struct Remote {
    /// A coordinator, or for reading any ghlake server: http://HOST:PORT or https://HOST:PORT [env: GHLAKE_COORDINATOR]
    #[arg(long, visible_alias = "server", value_name = "URL", global = true)]
    pub coordinator: Option<String>,
    /// A file that holds the token, in place of the variable GHLAKE_TOKEN
    #[arg(long, env = "GHLAKE_TOKEN_FILE", value_name = "FILE", global = true)]
    pub token_file: Option<PathBuf>,
    /// Trust the certificate authority in this PEM file, not the system's
    #[arg(long, env = "GHLAKE_TLS_CA", value_name = "FILE", global = true)]
    tls_ca: Option<PathBuf>,
    /// How long to wait for a coordinator that has gone away while following a job
    #[arg(long, env = "GHLAKE_RECONNECT_TIMEOUT", value_name = "TIME", default_value = "5m", value_parser = duration, global = true)]
    reconnect_timeout: Duration,
}

impl Remote {
    /// The server to use, if any. `local` are the flags that only make sense without one.
    pub fn builder(&self, local: &[(&str, &Option<String>)]) -> Result<Option<Builder>> {
        let url = match (&self.coordinator, local.iter().find(|(_, value)| value.is_some())) {
            (Some(_), Some((flag, _))) => {
                return Err(Failure::usage(format!(
                    "{flag} is the coordinator's own setting, and cannot stand beside --coordinator"
                )));
            }
            (None, Some(_)) => None,
            (url, None) => url.clone().or_else(|| variable("GHLAKE_COORDINATOR")),
        };
        let Some(url) = url else { return Ok(None) };
        let mut builder = Client::builder(url).reconnect_timeout(self.reconnect_timeout);
        if let Some(token) = secret(self.token_file.as_ref(), "GHLAKE_TOKEN")?.or_else(|| variable("GHLAKE_READ_TOKEN"))
        {
            builder = builder.token(token);
        }
        if let Some(path) = &self.tls_ca {
            builder = builder.ca_certificate(input::text(path)?);
        }
        Ok(Some(builder))
    }

    pub async fn connect(&self, local: &[(&str, &Option<String>)]) -> Result<Option<Client>> {
        match self.builder(local)? {
            Some(builder) => Ok(Some(builder.connect().await?)),
            None => Ok(None),
        }
    }
}

/// From `file` if there is one, or else from the variable `name`.
pub fn secret(file: Option<&PathBuf>, name: &str) -> Result<Option<String>> {
    let Some(text) = file.map(|file| input::text(file)).transpose()?.or_else(|| variable(name)) else {
        return Ok(None);
    };
    let token = text.trim();
    if token.is_empty() || !token.bytes().all(|byte| byte.is_ascii_graphic()) {
        let place = file.map_or(name.into(), |file| file.display().to_string());
        return Err(Failure::usage(format!("{place} must hold one token: printable ASCII, without spaces")));
    }
    Ok(Some(token.into()))
}

#[derive(Args)]
#[command(next_help_heading = "Job")]
pub struct JobArgs {
    /// Load hours that are loaded again, and replace them in the same commit
    #[arg(long)]
    overwrite: bool,
    /// Replace only the loaded hours whose source has changed
    #[arg(long)]
    refresh: bool,
    /// Fail if an hour is missing
    #[arg(long)]
    require_all: bool,
    /// Commit the other hours if some fail
    #[arg(long)]
    skip_failed: bool,
    /// Also store each download, untouched, in LAKE/raw
    #[arg(long)]
    keep_raw: bool,
    /// Only store the downloads in LAKE/raw
    #[arg(long)]
    raw_only: bool,
    /// The zstd level, 1 to 22: higher is smaller and slower [default: 1]
    #[arg(long, env = "GHLAKE_COMPRESSION_LEVEL", value_name = "N")]
    compression_level: Option<u32>,
    /// Hours in one shard [default: 1]
    #[arg(long, env = "GHLAKE_SHARD_HOURS", value_name = "N")]
    shard_hours: Option<u32>,
    /// Fail an hour that has a larger record [default: 64MiB]
    #[arg(long, env = "GHLAKE_MAX_RECORD", value_name = "SIZE")]
    max_record: Option<ByteSize>,
    /// Fail an hour that has a record nested deeper [default: 512]
    #[arg(long, env = "GHLAKE_MAX_DEPTH", value_name = "N")]
    max_depth: Option<u32>,
    /// Fail an hour that inflates to more [default: 16GiB]
    #[arg(long, env = "GHLAKE_MAX_HOUR", value_name = "SIZE")]
    max_hour: Option<ByteSize>,
    /// How often a download is tried again [default: 8]
    #[arg(long, env = "GHLAKE_RETRIES", value_name = "N")]
    retries: Option<u32>,
    /// For a connection to the source [default: 5s]
    #[arg(long, env = "GHLAKE_CONNECT_TIMEOUT", value_name = "TIME", value_parser = duration)]
    connect_timeout: Option<Duration>,
    /// For a download that sends nothing [default: 30s]
    #[arg(long, env = "GHLAKE_STALL_TIMEOUT", value_name = "TIME", value_parser = duration)]
    stall_timeout: Option<Duration>,
}

impl JobArgs {
    pub fn options(&self) -> Result<Options> {
        let options = Options {
            overwrite: self.overwrite,
            refresh: self.refresh,
            require_all: self.require_all,
            skip_failed: self.skip_failed,
            keep_raw: self.keep_raw,
            raw_only: self.raw_only,
            shard_hours: self.shard_hours,
            max_record_bytes: self.max_record.map(|size| size.0),
            max_depth: self.max_depth,
            max_hour_bytes: self.max_hour.map(|size| size.0),
            retries: self.retries,
            connect_timeout_ms: ms(self.connect_timeout),
            stall_timeout_ms: ms(self.stall_timeout),
            compression_level: self.compression_level,
        };
        options.check().map_err(Failure::Usage)?;
        Ok(options)
    }
}

#[derive(Args)]
#[command(next_help_heading = "Worker")]
pub struct WorkerArgs {
    /// Cores to keep busy [default: all that the process may use]
    #[arg(long, env = "GHLAKE_THREADS", value_name = "N", value_parser = count)]
    threads: Option<usize>,
    /// Downloads in flight [default: 10 a thread, at most 64]
    #[arg(long, env = "GHLAKE_DOWNLOADS", value_name = "N", value_parser = count)]
    downloads: Option<usize>,
    /// The memory to work in [default: 128MiB, and as much again for each thread]
    #[arg(long, env = "GHLAKE_MEMORY", value_name = "SIZE", value_parser = memory)]
    memory: Option<u64>,
}

impl WorkerArgs {
    pub fn worker(&self) -> std::sync::Arc<ghlake_worker::Worker> {
        ghlake_worker::Worker::new(ghlake_worker::Settings::new(self.threads, self.downloads, self.memory))
    }
}

#[derive(Args)]
#[command(next_help_heading = "Query limits")]
pub struct QueryArgs {
    /// Threads for queries [default: all cores]
    #[arg(long, env = "GHLAKE_QUERY_THREADS", value_name = "N", value_parser = count)]
    query_threads: Option<usize>,
    /// Memory for the sorts, joins and groups of all queries; what is more spills to TMPDIR
    #[arg(long, env = "GHLAKE_QUERY_MEMORY", value_name = "SIZE", default_value = "1GiB", value_parser = memory)]
    query_memory: u64,
    /// The longest that a statement may take, or a scan between two batches [default: 10m on a server]
    #[arg(long, env = "GHLAKE_QUERY_TIMEOUT", value_name = "TIME", value_parser = duration)]
    query_timeout: Option<Duration>,
    /// Queries at once
    #[arg(long, env = "GHLAKE_MAX_QUERIES", value_name = "N", default_value = "32", value_parser = count)]
    max_queries: usize,
}

impl QueryArgs {
    /// For a command that has no flags for them.
    pub fn from_variables() -> Result<QueryArgs> {
        let matches = QueryArgs::augment_args(clap::Command::new("ghlake")).try_get_matches_from(["ghlake"]);
        matches.and_then(|matches| clap::FromArgMatches::from_arg_matches(&matches)).map_err(Failure::from)
    }

    pub fn engine(&self, lake: Lake, on_server: bool) -> std::sync::Arc<ghlake_query::Engine> {
        let limits = ghlake_query::Limits {
            threads: self
                .query_threads
                .unwrap_or_else(|| std::thread::available_parallelism().map_or(1, NonZeroUsize::get)),
            memory: self.query_memory,
            time: self.query_timeout.unwrap_or(if on_server { Duration::from_secs(600) } else { LONGEST }),
            at_once: self.max_queries,
        };
        ghlake_query::Engine::new(lake, limits)
    }
}

/// A century. No time that is added to it can overflow.
const LONGEST: Duration = Duration::from_secs(100 * 365 * 24 * 3600);

pub fn duration(text: &str) -> Result<Duration, String> {
    humantime::parse_duration(text)
        .map(|time| time.min(LONGEST))
        .map_err(|_| "write a time like 30s, 10m, 24h or 7d".into())
}

pub fn ms(time: Option<Duration>) -> Option<u64> {
    time.map(|time| time.as_millis() as u64)
}

pub fn count(text: &str) -> Result<usize, String> {
    text.parse().ok().filter(|count| (1..=1024).contains(count)).ok_or("give a number from 1 to 1024".into())
}

fn memory(text: &str) -> Result<u64, String> {
    text.parse()
        .ok()
        .map(|size: ByteSize| size.0)
        .filter(|size| *size >= 16 << 20)
        .ok_or("give a size of 16MiB or more".into())
}
