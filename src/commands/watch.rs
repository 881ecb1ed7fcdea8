//! Waits for a job on a remote coordinator, and shows its progress.

use futures::StreamExt;
use ghlake_client::Client;
use ghlake_proto::v1::{Job, JobState};

use crate::error::Result;
use crate::output::progress::ProgressReporter;
use crate::signals;

/// Shows the job's progress until it ends, and returns its last known state.
///
/// That state is `Running` if the user stops watching with Ctrl-C, and `Unknown` if the coordinator stays unreachable.
pub async fn watch_job(client: &Client, mut job: Job) -> Result<Job> {
    let shutdown = signals::shutdown_token()?;
    let mut reporter = ProgressReporter::start(&job);
    let mut updates = client.watch(&job.id);
    while let Some(Some(update)) = shutdown.run_until_cancelled(updates.next()).await {
        match update {
            Ok(update) => job = update,
            Err(error) => {
                job.error = format!("{error}; the job may still be running: `ghlake jobs watch {}` shows it", job.id);
                job.set_state(JobState::Unknown);
            }
        }
        reporter.update(&job);
    }
    Ok(job)
}
