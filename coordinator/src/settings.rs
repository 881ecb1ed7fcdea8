//! How a coordinator is configured.

use std::time::Duration;

use futures::future::BoxFuture;
use ghlake_proto::HourRange;
use ghlake_proto::v1::Options;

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
    /// `None` if this build has no SQL.
    pub hooks: Option<CommitHooks>,
}

/// What a coordinator can do after a commit. Each hook says why, if it fails.
pub struct CommitHooks {
    /// Brings the index up to date for some hours.
    pub index: Box<dyn Fn(HourRange) -> HookResult + Send + Sync>,
    /// Brings the derived tables up to date.
    pub derive: Box<dyn Fn() -> HookResult + Send + Sync>,
}

type HookResult = BoxFuture<'static, Result<(), String>>;

impl CoordinatorSettings {
    /// Fails if `options` ask for an index that this build cannot make.
    pub(crate) fn check_can_index(&self, options: Options) -> Result<(), String> {
        if options.index && self.hooks.is_none() {
            return Err("this ghlake was built without SQL, which --index needs".into());
        }
        Ok(())
    }

    /// Whether the coordinator runs inside `ghlake ingest`, as opposed to being a server.
    pub(crate) fn is_embedded(&self) -> bool {
        self.name.is_empty()
    }
}
