//! The flag `--source`.

use clap::Args;
use ghlake_coordinator::plan::Source;
use ghlake_worker::Location;

use crate::environment;
use crate::error::{CommandError, Result};

const DEFAULT_SOURCE: &str = "https://data.gharchive.org";

/// Where the archive's files are read from.
#[derive(Args)]
pub struct SourceArgs {
    /// Where to read the archive from: a base URL, a folder, s3://bucket/prefix, or a template like
    /// URL/{year}/{name}.json.gz [env: GHLAKE_SOURCE] [default: https://data.gharchive.org]
    #[arg(long)]
    source: Option<String>,
}

impl SourceArgs {
    /// The flag's name, if it is on the command line.
    pub fn given_flag(&self) -> Option<&'static str> {
        self.source.is_some().then_some("--source")
    }

    /// The source for a worker in this process. If it is a folder, the folder must exist.
    pub fn for_this_process(&self) -> Result<Source> {
        let location = self.location()?;
        location.check_folder().map_err(CommandError::usage)?;
        Ok(to_source(&location))
    }

    /// The source for workers in other processes. A missing folder only gets a warning, because it may be mounted on
    /// the workers' machines alone.
    pub fn for_remote_workers(&self) -> Result<Source> {
        let location = self.location()?;
        if let Err(error) = location.check_folder() {
            tracing::warn!("{error}; the workers must be able to read it");
        }
        Ok(to_source(&location))
    }

    fn location(&self) -> Result<Location> {
        let text = self.source.clone().or_else(|| environment::variable("GHLAKE_SOURCE"));
        text.as_deref().unwrap_or(DEFAULT_SOURCE).parse().map_err(CommandError::usage)
    }
}

fn to_source(location: &Location) -> Source {
    Source { with_credentials: location.with_credentials().into(), name: location.to_string() }
}
