//! How a coordinator is configured.

use std::time::Duration;

use futures::future::BoxFuture;

use crate::plan::Source;
use crate::scheduler::SchedulerConfig;

pub struct CoordinatorSettings {
    /// After a restart, the coordinator resumes the jobs that were submitted under this name. It is empty in an
    /// embedded run, which resumes nothing.
    pub name: String,
    pub source: Source,
    /// The converter version of this build's workers. Results of another version are not resumed.
    pub converter: u32,
    pub scheduling: SchedulerConfig,
    /// How often workers are asked to send a heartbeat.
    pub heartbeat: Duration,
    /// How many jobs may be unfinished at once.
    pub max_jobs: usize,
    /// `None` if this build cannot derive tables.
    pub derive: Option<DeriveHook>,
}

/// Brings the derived tables up to date, or says why it could not. A follow job calls it after a commit.
pub type DeriveHook = Box<dyn Fn() -> BoxFuture<'static, Result<(), String>> + Send + Sync>;

impl CoordinatorSettings {
    /// Whether the coordinator runs inside `ghlake ingest`, as opposed to being a server.
    pub(crate) fn is_embedded(&self) -> bool {
        self.name.is_empty()
    }
}
