//! The shard function.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use ghlake_proto::PROTOCOL;
use ghlake_proto::v1::{HourResult, HourSpec, Options, Outcome, ShardResult, ShardSpec};
use ghlake_table::{Lake, journal};
use tokio::sync::Mutex;
use tracing::Instrument;

use crate::error::Fault;
use crate::pipeline::hour::HourTask;
use crate::runtime::resources::{Resources, Settings};
use crate::source::{Location, Source};

/// How many jobs' connections and listings are kept.
const RECENT_JOBS: usize = 16;

/// Runs shards, any number at once, within one budget of cores and memory. It keeps no state that a
/// result depends on.
pub struct Worker {
    resources: Arc<Resources>,
    jobs: Mutex<VecDeque<Arc<JobContext>>>,
    /// Of all shards that it has run.
    pub total: Arc<Progress>,
}

/// What the shards of one job have in common.
pub(crate) struct JobContext {
    /// The spec without its hours.
    key: ShardSpec,
    pub lake: Lake,
    pub source: Source,
    /// Without credentials.
    pub source_name: String,
    pub options: Options,
    pub answered: Arc<AtomicBool>,
}

/// How far some work has come.
#[derive(Debug, Default)]
pub struct Progress {
    bytes: AtomicU64,
    records: AtomicU64,
    hours: AtomicU64,
    whole: Option<Arc<Progress>>,
}

impl Progress {
    /// Progress that also counts towards `whole`.
    pub fn part_of(whole: &Arc<Progress>) -> Arc<Progress> {
        Arc::new(Progress { whole: Some(whole.clone()), ..Default::default() })
    }

    pub fn bytes(&self) -> u64 {
        self.bytes.load(Ordering::Relaxed)
    }

    pub fn records(&self) -> u64 {
        self.records.load(Ordering::Relaxed)
    }

    pub fn hours(&self) -> u64 {
        self.hours.load(Ordering::Relaxed)
    }

    pub(crate) fn add_bytes(&self, bytes: usize) {
        self.add(|progress| &progress.bytes, bytes as u64);
    }

    pub(crate) fn add_records(&self, records: u64) {
        self.add(|progress| &progress.records, records);
    }

    fn add(&self, counter: fn(&Progress) -> &AtomicU64, amount: u64) {
        for progress in std::iter::successors(Some(self), |progress| progress.whole.as_deref()) {
            counter(progress).fetch_add(amount, Ordering::Relaxed);
        }
    }
}

impl Worker {
    pub fn new(settings: Settings) -> Arc<Worker> {
        Arc::new(Worker { resources: Resources::new(settings).into(), jobs: Mutex::default(), total: Arc::default() })
    }

    /// How many shards keep it busy.
    pub fn slots(&self) -> usize {
        self.resources.settings.downloads
    }

    /// Prepares the hours of `spec`. What goes wrong is in the result. Dropping the future stops the
    /// work and leaves no half-written file.
    pub async fn run(&self, spec: &ShardSpec, progress: &Arc<Progress>) -> ShardResult {
        let mut job = self.context(spec).await;
        let mut hours = Vec::with_capacity(spec.hours.len());
        for hour in &spec.hours {
            let span = tracing::info_span!("shard", job = %spec.job, shard = %spec.hours[0].hour);
            let result = async { self.run_hour(job.as_ref().map_err(Fault::clone)?, hour, progress).await };
            hours.push(result.instrument(span).await.unwrap_or_else(|fault| {
                let blocked = matches!(fault, Fault::Blocked(_));
                let outcome = if blocked { Outcome::Blocked } else { Outcome::Failed };
                let error = fault.to_string();
                if blocked {
                    job = Err(fault);
                }
                HourResult { hour: hour.hour.clone(), outcome: outcome.into(), error, ..Default::default() }
            }));
            progress.add(|progress| &progress.hours, 1);
        }
        ShardResult { protocol: PROTOCOL, job: spec.job.clone(), hours }
    }

    async fn run_hour(&self, job: &JobContext, spec: &HourSpec, progress: &Arc<Progress>) -> Result<HourResult, Fault> {
        let hour = spec.hour.parse().map_err(|error| Fault::Permanent(format!("{error}")))?;
        Box::pin(HourTask { job, hour, spec, resources: &self.resources, progress }.run()).await
    }

    async fn context(&self, spec: &ShardSpec) -> Result<Arc<JobContext>, Fault> {
        let key = ShardSpec { hours: Vec::new(), ..spec.clone() };
        let mut jobs = self.jobs.lock().await;
        if let Some(job) = jobs.iter().find(|job| job.key == key) {
            return Ok(job.clone());
        }
        let job = Arc::new(JobContext::open(key).await?);
        jobs.push_front(job.clone());
        jobs.truncate(RECENT_JOBS);
        Ok(job)
    }
}

impl JobContext {
    async fn open(key: ShardSpec) -> Result<JobContext, Fault> {
        if key.protocol != PROTOCOL {
            let theirs = key.protocol;
            return Err(Fault::Blocked(format!(
                "the shard is in protocol {theirs}, and this ghlake speaks {PROTOCOL}"
            )));
        }
        let options = key.options.unwrap_or_default();
        options.check().map_err(Fault::Blocked)?;
        let location: Location = key.source.parse().map_err(Fault::Blocked)?;
        let lake = match Lake::open(&key.lake) {
            Ok(lake) if journal::knows(&lake, &key.job).await? => lake,
            _ => return Err(Fault::Blocked(another_lake(&key.lake))),
        };
        let source = Source::open(&location, &options)?;
        Ok(JobContext { key, lake, source, source_name: location.to_string(), options, answered: Arc::default() })
    }
}

pub(crate) fn another_lake(location: &str) -> String {
    format!(
        "this worker sees a different disk at {location} than the machine that plans the job; \
         all of them need one shared volume at that path, or a lake on s3://"
    )
}
