//! What the lake holds of each hour, and why it lacks the others.

use std::collections::BTreeMap;

use chrono::{DateTime, TimeDelta, Utc};
use ghlake_proto::v1::{Counts, Job, Origin};
use ghlake_proto::{Hour, HourRange};

use crate::{Lake, LiveFile, Result, Snapshot, journal, results};

/// Hours that the archive is known to lack. They are asked for like any other.
const OUTAGES: [(&str, &str); 3] =
    [("2016-10-21-18", "2016-10-21-18"), ("2020-08-21-9", "2020-08-23-15"), ("2021-10-22", "2021-10-29")];

/// An hour appears minutes after its end, but sometimes days later. One that was asked for and not
/// found within this time may still come.
pub const LATE: TimeDelta = TimeDelta::days(3);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum HourState {
    Loaded,
    /// Loaded, with no rows.
    Empty,
    Missing,
    /// Too recent to count as missing.
    NotPublished,
    Failed,
    /// No job has an answer for it.
    NotLoaded,
}

impl HourState {
    pub fn name(self) -> &'static str {
        match self {
            HourState::Loaded => "loaded",
            HourState::Empty => "empty",
            HourState::Missing => "missing",
            HourState::NotPublished => "not_published",
            HourState::Failed => "failed",
            HourState::NotLoaded => "not_loaded",
        }
    }
}

#[derive(Debug)]
pub struct HourFacts {
    pub hour: Hour,
    pub state: HourState,
    pub known_outage: bool,
    pub rows: Option<u64>,
    /// Of its files in the table.
    pub bytes: Option<u64>,
    /// Unknown if another engine has rewritten the hour's file.
    pub counts: Option<Counts>,
    pub origin: Option<Origin>,
    pub cause: Option<String>,
}

/// Every hour of `range`, or from the first to the last one that the lake knows anything of. Counts
/// and origins cost a read for each hour, and come only `with_results`.
pub async fn hours(lake: &Lake, range: Option<HourRange>, with_results: bool) -> Result<Vec<HourFacts>> {
    let mut loaded = Snapshot::events(lake).await?.hours(true).await?;
    let mut lacking = lacking(lake).await?;
    let known = || loaded.keys().chain(lacking.keys()).copied();
    let whole = known().min().zip(known().max()).and_then(|(first, last)| HourRange::new(first, last).ok());
    let Some(range) = range.or(whole) else { return Ok(Vec::new()) };

    let attempt = |hour| match loaded.get(&hour).map(Vec::as_slice) {
        Some([file]) if with_results => file.attempt(),
        _ => None,
    };
    let results = results::load_all(lake, range.hours().map(attempt).collect()).await?;
    let outages: Vec<_> = OUTAGES.iter().filter_map(|(from, to)| HourRange::parse(from, Some(to)).ok()).collect();
    let newest = Hour::containing(Utc::now() - TimeDelta::minutes(65));

    let facts = range.hours().zip(results).map(|(hour, result)| {
        let files = loaded.remove(&hour);
        let rows = files.as_ref().and_then(|files| files.iter().map(LiveFile::rows).sum());
        let (state, cause) = match (&files, lacking.remove(&hour)) {
            (Some(_), _) if rows == Some(0) => (HourState::Empty, None),
            (Some(_), _) => (HourState::Loaded, None),
            (None, Some(answer)) => answer,
            (None, None) if hour > newest => (HourState::NotPublished, None),
            (None, None) => (HourState::NotLoaded, None),
        };
        HourFacts {
            hour,
            state,
            known_outage: files.is_none() && outages.iter().any(|outage| outage.contains(hour)),
            rows,
            bytes: files.map(|files| files.iter().map(|file| file.size).sum()),
            counts: result.as_ref().and_then(|result| result.counts),
            origin: result.and_then(|result| result.origin),
            cause,
        }
    });
    Ok(facts.collect())
}

/// The hours that jobs found missing or failed at, by the latest job that asked.
async fn lacking(lake: &Lake) -> Result<BTreeMap<Hour, (HourState, Option<String>)>> {
    let mut answers = BTreeMap::new();
    let mut jobs = journal::jobs(lake, usize::MAX).await?;
    let reported = |job: &Job| if job.follow.is_some() { job.updated_at } else { job.ended_at };
    jobs.sort_by_key(reported);
    for job in jobs {
        let asked = DateTime::from_timestamp_millis(reported(&job)).unwrap_or_default();
        for hour in HourRange::hours_of(&job.loaded) {
            answers.remove(&hour);
        }
        for hour in HourRange::hours_of(&job.missing) {
            let state = if asked - hour.start() < LATE { HourState::NotPublished } else { HourState::Missing };
            answers.insert(hour, (state, None));
        }
        answers.extend(HourRange::hours_of(&job.failed).map(|hour| (hour, (HourState::Failed, None))));
        for failure in &job.failures {
            if let Ok(hour) = failure.hour.parse() {
                answers.insert(hour, (HourState::Failed, Some(failure.cause.clone())));
            }
        }
    }
    Ok(answers)
}
