//! Which hours of a job need work.

use std::collections::BTreeMap;

use ghlake_proto::v1::{HourResult, HourSpec, Job, JobState, Options, Outcome, Progress, ShardSpec, Span};
use ghlake_proto::{Hour, HourRange, PROTOCOL};
use ghlake_table::commit::{LakeLog, Log, TableState, View};
use ghlake_table::{Lake, journal, now_ms, results};

use crate::Error;

/// The source as workers need it, and as everybody else may see it.
#[derive(Clone)]
pub struct Source {
    pub with_credentials: String,
    pub name: String,
}

/// A job's hours, split into those to hand out and those that have a result.
#[derive(Clone, Debug, Default)]
pub struct Work {
    /// Oldest first.
    pub todo: Vec<HourSpec>,
    pub done: Vec<HourResult>,
}

impl Work {
    /// The hours to do, in as many specs as the options of `template` ask for.
    pub fn shards(&self, template: &ShardSpec) -> Vec<ShardSpec> {
        let shards = self.todo.chunks(template.options.unwrap_or_default().hours_a_shard());
        shards.map(|hours| ShardSpec { hours: hours.to_vec(), ..template.clone() }).collect()
    }
}

/// `coordinator` is empty if none will resume the job.
pub(crate) fn new_job(source: &Source, coordinator: &str, range: HourRange, options: Options) -> Job {
    Job {
        id: journal::new_job_id(),
        state: JobState::Running.into(),
        hours: Some(range.into()),
        options: Some(options),
        coordinator: coordinator.into(),
        source: source.name.clone(),
        submitted_at: now_ms(),
        ..Default::default()
    }
}

/// Plans a new job and writes it to the journal.
pub(crate) async fn submit(lake: &Lake, mut job: Job) -> Result<(Job, Work), Error> {
    job.options.unwrap_or_default().check().map_err(Error::Invalid)?;
    job.hours = Some(job.range()?.within_archive(chrono::Utc::now())?.into());
    let view = LakeLog::new(lake).view(&job.id).await?;
    let work = plan(&mut job, &view, Vec::new())?;
    journal::submit(lake, &job).await?;
    Ok((job, work))
}

/// Plans a job of the journal again, with the results that it had accepted.
pub async fn resume(lake: &Lake, source: &Source, converter: u32, job: &mut Job) -> Result<Work, Error> {
    let mut accepted = journal::results(lake, &job.id).await?;
    let view = LakeLog::new(lake).view(&job.id).await?;
    if matches!(view, View::Open(_)) {
        let same_rules = |result: &HourResult| result.outcome() != Outcome::Prepared || result.converter == converter;
        let same_source =
            |result: &HourResult| result.origin.as_ref().map_or(&job.source, |it| &it.source) == &source.name;
        accepted.retain(|result| same_source(result) && same_rules(result));
        job.source = source.name.clone();
    }
    plan(job, &view, accepted)
}

/// What `job` has left to do in the table `view`. Notes the hours that it skips in `job`.
pub fn plan(job: &mut Job, view: &View, accepted: Vec<HourResult>) -> Result<Work, Error> {
    let mut accepted: BTreeMap<Hour, HourResult> =
        accepted.into_iter().filter_map(|result| Some((results::check_hour(&result).ok()?, result))).collect();
    let View::Open(table) = view else { return Ok(Work { todo: Vec::new(), done: accepted.into_values().collect() }) };
    let options = job.options.unwrap_or_default();
    let (mut work, mut skipped) = (Work::default(), Vec::new());
    for hour in job.range()?.hours() {
        if let Some(result) = accepted.remove(&hour) {
            work.done.push(result);
        } else if table.hours.contains_key(&hour) && !options.replaces() && !options.raw_only {
            skipped.push(hour);
        } else {
            work.todo.push(hour_spec(table, hour, options.refresh));
        }
    }
    job.skipped = spans(skipped);
    let (done, todo) = (work.done.len() as u64, work.todo.len() as u64);
    job.progress = Some(Progress { hours: done + todo, hours_done: done, ..Default::default() });
    Ok(work)
}

fn hour_spec(table: &TableState, hour: Hour, refresh: bool) -> HourSpec {
    let live = table.hours.get(&hour).map_or(&[][..], Vec::as_slice);
    HourSpec {
        hour: hour.to_string(),
        // Who overwrites an hour wants it made anew, not its present or an earlier file once more.
        not_before: live.iter().map(|file| file.modified_ms + 1).fold(table.vacuum_cutoff, i64::max),
        loaded_file: match live {
            [file] if refresh => file.path.clone(),
            _ => String::new(),
        },
    }
}

/// The spec of the job's shards, without hours.
pub fn template(lake: &Lake, source: &Source, job: &Job) -> ShardSpec {
    ShardSpec {
        protocol: PROTOCOL,
        job: job.id.clone(),
        lake: lake.location().into(),
        source: source.with_credentials.clone(),
        options: job.options,
        hours: Vec::new(),
    }
}

pub(crate) fn spans(ascending: impl IntoIterator<Item = Hour>) -> Vec<Span> {
    HourRange::spans(ascending).into_iter().map(Span::from).collect()
}
