//! The flag `--lake`.

use clap::Args;
use ghlake_delta::Lake;

use crate::environment;
use crate::error::Result;

const DEFAULT_LAKE: &str = "lake";

/// Where the lake is.
#[derive(Args)]
pub struct LakeArgs {
    /// The location of the lake: a folder or s3://bucket/prefix [env: GHLAKE_LAKE] [default: ./lake]
    #[arg(long, global = true)]
    lake: Option<String>,
}

impl LakeArgs {
    /// The flag's name, if it is on the command line.
    pub fn given_flag(&self) -> Option<&'static str> {
        self.lake.is_some().then_some("--lake")
    }

    /// Opens an existing lake.
    pub fn open(&self) -> Result<Lake> {
        Ok(Lake::open(&self.location())?)
    }

    /// Opens the lake for writing, and creates it if it does not exist.
    pub async fn open_or_create(&self) -> Result<Lake> {
        Ok(ghlake_events::open_or_create(&self.location()).await?)
    }

    fn location(&self) -> String {
        self.lake.clone().or_else(|| environment::variable("GHLAKE_LAKE")).unwrap_or(DEFAULT_LAKE.into())
    }
}
