//! The state that all shards of one job share on a worker.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use ghlake_delta::Lake;
use ghlake_delta::store::is_url;
use ghlake_events::journal;
use ghlake_proto::PROTOCOL;
use ghlake_proto::v1::{Options, ShardSpec};

use crate::error::{HourError, different_lake_message};
use crate::source::Source;
use crate::source::location::Location;

/// The open lake and source of a job, and its options.
pub(crate) struct JobContext {
    /// The spec of the job's shards, without any hours. Shards share a context if they agree on this.
    pub spec: ShardSpec,
    pub lake: Lake,
    pub source: Source,
    /// The source's location without credentials.
    pub source_name: String,
    pub options: Options,
    /// Whether the source has answered any request of this job.
    pub source_has_answered: Arc<AtomicBool>,
}

impl JobContext {
    /// Validates `spec`, and opens its lake and its source. The lake must be the one in which the job was planned.
    pub async fn open(spec: ShardSpec) -> Result<JobContext, HourError> {
        if spec.protocol != PROTOCOL {
            let message = format!("the shard is in protocol {}, and this ghlake speaks {PROTOCOL}", spec.protocol);
            return Err(HourError::Blocked(message));
        }
        let options = spec.options.unwrap_or_default();
        options.check().map_err(HourError::Blocked)?;
        let location: Location = spec.source.parse().map_err(HourError::Blocked)?;
        let lake = match Lake::open(&spec.lake) {
            Ok(lake) if journal::has_job(&lake, &spec.job).await? => lake,
            Err(error) if is_url(&spec.lake) => return Err(error.into()),
            _ => return Err(HourError::Blocked(different_lake_message(&spec.lake))),
        };
        let source = Source::open(&location, &options)?;
        let source_name = location.to_string();
        Ok(JobContext { spec, lake, source, source_name, options, source_has_answered: Arc::default() })
    }
}
