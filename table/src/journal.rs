//! What the lake remembers of jobs. The table alone decides what is loaded, so a lost journal costs
//! time and never a row.

use std::collections::{BTreeSet, HashSet};

use futures::{StreamExt, TryStreamExt, stream};
use ghlake_proto::v1::{HourResult, Job, JobState};
use object_store::path::Path;

use crate::layout::{JOBS, JOURNAL, timed_id};
use crate::{FAN_OUT, Lake, Result, now_ms};

/// A job that has not ended this long after its submission, or its last result, is not resumed and
/// no longer holds back a vacuum.
pub const EXPIRY_MS: i64 = 7 * 24 * 3600 * 1000;

/// An id that sorts by the time of submission, and cannot be another job's.
pub fn new_job_id() -> String {
    format!("{}-{:012x}", chrono::Utc::now().format("%Y%m%d-%H%M%S"), rand::random::<u64>() >> 16)
}

fn submitted_path(job: &str) -> Path {
    Path::from(JOBS).join(format!("{job}.json"))
}

fn ended_path(job: &str) -> Path {
    Path::from(JOBS).join(format!("{job}.end.json"))
}

fn results_folder(job: &str) -> Path {
    Path::from(JOURNAL).join(job)
}

fn is_id(job: &str) -> bool {
    (1..=64).contains(&job.len()) && job.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
}

pub async fn submit(lake: &Lake, job: &Job) -> Result<()> {
    lake.write_record(&submitted_path(&job.id), job).await
}

/// Whether the job was submitted to this very lake, and not to a namesake or to the original of a copy.
pub async fn knows(lake: &Lake, job: &str) -> Result<bool> {
    Ok(is_id(job) && lake.size(&submitted_path(job)).await?.is_some())
}

/// Adds results that the job has accepted. A later result of an hour replaces an earlier one.
pub async fn record(lake: &Lake, job: &str, results: &[HourResult]) -> Result<()> {
    lake.write_record(&results_folder(job).join(format!("{}.json", timed_id(now_ms()))), &results).await
}

/// The job's recorded results, oldest first.
pub async fn results(lake: &Lake, job: &str) -> Result<Vec<HourResult>> {
    let mut batches: Vec<Path> = lake.list(&results_folder(job)).await?.into_iter().map(|it| it.location).collect();
    batches.retain(|path| path.extension() == Some("json"));
    batches.sort();
    let read = |path| async move { lake.read_spare_record::<Vec<HourResult>>(&path).await };
    let batches: Vec<_> = stream::iter(batches).map(read).buffered(FAN_OUT).try_collect().await?;
    Ok(batches.into_iter().flatten().flatten().collect())
}

/// Records how the job ended, and drops its results: the lake has them beside their files.
pub async fn end(lake: &Lake, job: &Job) -> Result<()> {
    lake.write_record(&ended_path(&job.id), job).await?;
    let folder = results_folder(&job.id);
    lake.delete(lake.list(&folder).await?.into_iter().map(|batch| batch.location).collect()).await?;
    if lake.disk().is_some() {
        let _ = std::fs::remove_dir(lake.spell(&folder));
    }
    Ok(())
}

/// Drops a job that has ended. Its end goes last, so that it never seems to be running.
pub async fn forget(lake: &Lake, job: &str) -> Result<()> {
    lake.delete(vec![submitted_path(job)]).await?;
    lake.delete(vec![ended_path(job)]).await
}

/// The job as it ended, or else as it was submitted.
pub async fn job(lake: &Lake, id: &str) -> Result<Option<Job>> {
    if !is_id(id) {
        return Ok(None);
    }
    match lake.read_spare_record(&ended_path(id)).await? {
        None => lake.read_spare_record(&submitted_path(id)).await,
        ended => Ok(ended),
    }
}

/// The `limit` newest jobs, newest first.
pub async fn jobs(lake: &Lake, limit: usize) -> Result<Vec<Job>> {
    let (ids, _) = ids(lake).await?;
    read_jobs(lake, ids.into_iter().rev().take(limit).collect()).await
}

/// The jobs that have neither ended nor expired, newest first.
pub async fn unfinished(lake: &Lake) -> Result<Vec<Job>> {
    let (ids, ended) = ids(lake).await?;
    let mut jobs = Vec::new();
    for job in read_jobs(lake, ids.into_iter().rev().filter(|id| !ended.contains(id)).collect()).await? {
        let batches = lake.list(&results_folder(&job.id)).await?;
        let active = batches
            .iter()
            .map(|it| it.last_modified.timestamp_millis())
            .fold(job.submitted_at.max(job.updated_at), i64::max);
        if job.state() != JobState::Running {
            continue;
        } else if now_ms() - active < EXPIRY_MS {
            jobs.push(job);
        } else {
            let error = "the job made no progress for 7 days and has expired; submit it again".into();
            end(lake, &Job { state: JobState::Failed.into(), ended_at: now_ms(), error, ..job }).await?;
        }
    }
    Ok(jobs)
}

/// All ids, and those of the jobs that have ended.
async fn ids(lake: &Lake) -> Result<(BTreeSet<String>, HashSet<String>)> {
    let (mut all, mut ended) = (BTreeSet::new(), HashSet::new());
    for record in lake.list(&JOBS.into()).await? {
        match record.location.filename().and_then(|name| name.split_once('.')) {
            Some((id, "json")) => drop(all.insert(id.to_owned())),
            Some((id, "end.json")) => drop(ended.insert(id.to_owned())),
            _ => {}
        }
    }
    Ok((all, ended))
}

async fn read_jobs(lake: &Lake, ids: Vec<String>) -> Result<Vec<Job>> {
    let jobs = stream::iter(ids).map(|id| async move { job(lake, &id).await }).buffered(FAN_OUT);
    let mut jobs: Vec<Job> = jobs.try_filter_map(futures::future::ok).try_collect().await?;
    jobs.sort_by_key(|job| std::cmp::Reverse(job.submitted_at));
    Ok(jobs)
}
