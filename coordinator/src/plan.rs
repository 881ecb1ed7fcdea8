//! Decides which hours of a job need work, and describes that work as shards.

use std::collections::BTreeMap;
use std::sync::Arc;

use ghlake_delta::commit::Loaded;
use ghlake_delta::{Lake, now_ms};
use ghlake_events::contents::Contents;
use ghlake_events::ingest::{self, IngestState};
use ghlake_events::paths::Attempt;
use ghlake_events::{journal, results};
use ghlake_proto::v1::{Filter, HourResult, HourSpec, Job, JobState, Options, Outcome, Progress, ShardSpec, Span};
use ghlake_proto::{Hour, HourRange};

use crate::error::Error;
use crate::filter;
use crate::report::{requested_hours, to_spans};

/// Where a job's hours are downloaded from.
#[derive(Clone)]
pub struct Source {
    /// For workers only.
    pub with_credentials: String,
    /// Without credentials, for reports, logs and the journal.
    pub name: String,
    /// If the source has been listed, the hours that it has. Jobs then ask for no others.
    pub listed: Vec<Span>,
    /// Tells people under which names files are looked for, with the given hour as the example.
    pub describe_file_naming: Arc<dyn Fn(Hour) -> String + Send + Sync>,
}

/// A job's hours, split into those that workers have yet to do and those that have a result.
#[derive(Clone, Debug, Default)]
pub struct Work {
    /// Oldest first.
    pub pending: Vec<HourSpec>,
    pub done: Vec<HourResult>,
}

impl Work {
    /// Splits the pending hours into shards of the size that the options of `template` ask for.
    pub fn shards(&self, template: &ShardSpec) -> Vec<ShardSpec> {
        let shards = self.pending.chunks(template.options.unwrap_or_default().hours_a_shard());
        shards.map(|hours| ShardSpec { hours: hours.to_vec(), ..template.clone() }).collect()
    }
}

/// `coordinator` is the name of the coordinator that would resume the job, or empty if none would.
pub(crate) fn new_job(source: &Source, coordinator: &str, range: HourRange, options: Options) -> Job {
    Job {
        id: journal::new_job_id(),
        state: JobState::Running.into(),
        hours: Some(range.into()),
        options: Some(options),
        coordinator: coordinator.into(),
        source: source.name.clone(),
        listed: source.listed.clone(),
        file_naming: (source.describe_file_naming)(range.first()),
        submitted_at: now_ms(),
        ..Default::default()
    }
}

/// Plans a new job and writes it to the journal. `filter` is the one that it was submitted with.
pub(crate) async fn submit(lake: &Lake, mut job: Job, filter: Option<Filter>) -> Result<(Job, Work), Error> {
    job.options.unwrap_or_default().check().map_err(Error::Invalid)?;
    job.hours = Some(job.range()?.within_archive(chrono::Utc::now())?.into());
    let table = load_table_and_resolve_filter(lake, &mut job, filter).await?;
    let work = plan(&mut job, &table, Vec::new())?;
    if let Loaded::Pending { state, .. } = &table {
        check_table_rules(&job, state, &work)?;
        if !job.skipped.is_empty() {
            state.contents.warn_of_emptied_hours(job.range()?.first()..=job.range()?.last());
        }
    }
    journal::record_submission(lake, &job).await?;
    Ok((job, work))
}

/// Loads the table for a new job, and decides on the job's filter. If the job was submitted with a `filter` that the
/// table accepts, that is stored in the lake.
pub(crate) async fn load_table_and_resolve_filter(
    lake: &Lake,
    job: &mut Job,
    filter: Option<Filter>,
) -> Result<Loaded<IngestState>, Error> {
    let requested = filter::request(job, filter).await?;
    let table = ingest::load_state(lake, &job.id).await?;
    if let Loaded::Pending { state, .. } = &table {
        filter::resolve(job, &state.contents)?;
    }
    if let Some(requested) = requested {
        ghlake_events::filter::store(lake, &requested).await?;
    }
    Ok(table)
}

/// Plans a job from the journal again. It keeps the results that the job had accepted, unless the coordinator has been
/// restarted with another source or another converter.
pub(crate) async fn resume(lake: &Lake, source: &Source, converter: u32, job: &mut Job) -> Result<Work, Error> {
    let mut accepted = journal::accepted_results(lake, &job.id).await?;
    let table = ingest::load_state(lake, &job.id).await?;
    if matches!(table, Loaded::Pending { .. }) {
        accepted.retain(|result| {
            let result_source = result.origin.as_ref().map_or(&job.source, |origin| &origin.source);
            let same_converter = result.outcome() != Outcome::Prepared || result.converter == converter;
            *result_source == source.name && same_converter
        });
        job.source = source.name.clone();
        job.file_naming = (source.describe_file_naming)(job.range()?.first());
    }
    plan(job, &table, accepted)
}

/// Works out what `job` has left to do, given the table and the results that it has accepted so far. Writes the hours
/// that it skips, and its progress, into `job`.
pub fn plan(job: &mut Job, table: &Loaded<IngestState>, accepted: Vec<HourResult>) -> Result<Work, Error> {
    let mut accepted: BTreeMap<Hour, HourResult> =
        accepted.into_iter().filter_map(|result| Some((results::check_hour(&result).ok()?, result))).collect();
    let Loaded::Pending { state, .. } = table else {
        // The job is already committed, so finalizing it only writes its report.
        return Ok(Work { pending: Vec::new(), done: accepted.into_values().collect() });
    };
    let options = job.options.unwrap_or_default();
    // `requested_hours` would take a malformed range for an empty one.
    job.range()?;
    let mut work = Work::default();
    let mut skipped = Vec::new();
    for hour in requested_hours(job) {
        if let Some(result) = accepted.remove(&hour) {
            work.done.push(result);
        } else if state.contents.is_loaded(hour) && !options.replaces() && !options.raw_only {
            skipped.push(hour);
        } else {
            work.pending.push(hour_spec(&state.contents, hour, options.refresh));
        }
    }
    job.skipped = to_spans(skipped);
    let hours_done = work.done.len() as u64;
    job.progress = Some(Progress { hours: hours_done + work.pending.len() as u64, hours_done, ..Default::default() });
    Ok(work)
}

fn hour_spec(contents: &Contents, hour: Hour, refresh: bool) -> HourSpec {
    let loaded_by = contents.loaded_by(hour);
    HourSpec {
        hour: hour.to_string(),
        // An overwrite must not reuse the attempt that is loaded, or any earlier output.
        not_before: loaded_by.map_or(0, |attempt| attempt.started_ms() + 1).max(contents.vacuum_cutoff_ms),
        // The worker only looks up this file's stored result, so it does not matter if another engine has rewritten it.
        loaded_file: loaded_by.filter(|_| refresh).map(Attempt::data_file).unwrap_or_default(),
    }
}

/// Fails if the table's rules would refuse the job's commit, so that no work is wasted on it.
fn check_table_rules(job: &Job, state: &IngestState, work: &Work) -> Result<(), Error> {
    let options = job.options.unwrap_or_default();
    if options.raw_only || work.pending.is_empty() {
        return Ok(());
    }
    let overwrites_files =
        options.overwrite && requested_hours(job).any(|hour| !state.contents.files_of(hour).is_empty());
    Ok(state.check_rules(overwrites_files)?)
}

/// What all shards of `job` have in common: a spec without hours.
pub(crate) fn shard_template(lake: &Lake, source: &Source, job: &Job) -> ShardSpec {
    let filter_id = ghlake_events::filter::id_of(&job.filter);
    ShardSpec {
        protocol: results::protocol_for(filter_id),
        filter_id: filter_id.into(),
        job: job.id.clone(),
        lake: lake.location().into(),
        source: source.with_credentials.clone(),
        options: job.options,
        hours: Vec::new(),
    }
}
