//! A job that follows the archive. It commits nothing itself: whenever hours are [`Due`] it starts a
//! round, which is an ordinary job. After a restart it asks again for all that the table lacks.

mod due;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use chrono::Utc;
use futures::StreamExt;
use futures::future::BoxFuture;
use ghlake_proto::v1::{Follow, Job, JobState, Options, Span};
use ghlake_proto::{Hour, HourRange};
use ghlake_table::{journal, now_ms};
use tokio::sync::Notify;

use self::due::Due;
use crate::plan::{self, spans};
use crate::{Coordinator, Error, Settings, settle};

/// How often the job shows the journal that it is alive, so that it does not expire in a long round.
const KEEP_ALIVE: Duration = Duration::from_secs(3600);

/// A new job that follows the archive from `first`.
pub(crate) fn new_job(settings: &Settings, first: Hour, options: Options, follow: Follow) -> Result<Job, Error> {
    options.check().map_err(Error::Invalid)?;
    let first = first.max(Hour::FIRST);
    let refusal = if options.replaces() || options.require_all {
        "--follow adds hours as they appear, so it takes no --overwrite, --refresh or --require-all".into()
    } else if follow.poll_ms.is_some_and(|poll| !(100..=3_600_000).contains(&poll)) {
        "--poll must be from 100ms to 1h".into()
    } else if follow.derive && settings.derive.is_none() {
        "this ghlake was built without SQL, which --derive needs".into()
    } else if first > Hour::containing(Utc::now()) {
        format!("{first} is in the future; follow from an hour that has begun")
    } else {
        return Ok(Job {
            follow: Some(follow),
            ..plan::new_job(&settings.source, &settings.name, first.into(), options)
        });
    };
    Err(Error::Invalid(refusal))
}

/// Follows until `stop`. `rounds` are those that an earlier process left unfinished.
pub(crate) async fn drive(coordinator: Arc<Coordinator>, job: Job, rounds: Vec<String>, stop: Arc<Notify>) {
    let mut follower = Follower { coordinator: &coordinator, job, rounds, submitting: None };
    let ended = tokio::select! {
        error = follower.run() => (JobState::Failed, error.to_string()),
        () = stop.notified() => (JobState::Cancelled, String::new()),
    };
    let _ = follower.await_submission().await;
    for round in follower.rounds.clone() {
        let _ = coordinator.cancel(&round).await;
        let _ = follower.await_round().await;
    }
    let job = Job { state: ended.0.into(), error: ended.1, ended_at: now_ms(), ..follower.job };
    coordinator.finish(job).await;
}

struct Follower<'a> {
    coordinator: &'a Arc<Coordinator>,
    job: Job,
    /// The rounds that are running.
    rounds: Vec<String>,
    /// Kept here, so that a stop at any moment finds the round.
    submitting: Option<BoxFuture<'static, Result<Job, Error>>>,
}

impl Follower<'_> {
    async fn run(&mut self) -> Error {
        let follow = self.job.follow.unwrap_or_default();
        let mut due = match self.job.range() {
            Ok(range) => Due::new(range.first(), follow),
            Err(error) => return error.into(),
        };
        while !self.rounds.is_empty() {
            let _ = self.await_round().await;
        }
        if self.job.coordinator.is_empty()
            && let Err(error) = self.retire_predecessors().await
        {
            tracing::warn!(job = self.job.id, "{error}");
        }
        // Other jobs commit too, so it is the table's version that tells whether the derived tables are behind.
        let (mut seen, mut derived) = (None, None);
        loop {
            let Some(range) = due.hours(Utc::now()) else {
                tokio::time::sleep(due.poll().min(Duration::from_secs(1))).await;
                continue;
            };
            let round =
                self.round(range).await.unwrap_or_else(|error| Job { error: error.to_string(), ..Job::default() });
            if let given_up @ [first, ..] = &due.note(range, &round, Utc::now())[..] {
                let count = given_up.len();
                tracing::warn!(job = self.job.id, "giving up missing hours: {count}, from {first} on");
            }
            seen = round.version.or(seen);
            let recorded = std::mem::take(&mut self.job.error);
            self.job.error = trouble(&self.job, range, &round);
            if let Some(derive) = self.coordinator.settings.derive.as_ref().filter(|_| follow.derive && seen != derived)
            {
                match derive().await {
                    Ok(()) => derived = seen,
                    Err(cause) => self.job.error = format!("the derived tables are behind: {cause}"),
                }
            }
            if !self.job.error.is_empty() {
                tracing::warn!(job = self.job.id, "{}; it will be tried again", self.job.error);
            }
            // A round that has run has recorded all else.
            if self.job.error != recorded || round.id.is_empty() {
                self.record().await;
            }
        }
    }

    async fn round(&mut self, range: HourRange) -> Result<Job, Error> {
        // One broken hour must not hold up all that come after it.
        let options = Options { skip_failed: true, ..self.job.options.unwrap_or_default() };
        let (coordinator, parent) = (self.coordinator.clone(), self.job.id.clone());
        self.submitting = Some(Box::pin(async move { coordinator.start_job(range, options, parent).await }));
        self.await_submission().await?;
        self.await_round().await
    }

    async fn await_submission(&mut self) -> Result<(), Error> {
        let Some(submitting) = &mut self.submitting else { return Ok(()) };
        let submitted = submitting.await;
        self.submitting = None;
        self.rounds.push(submitted?.id);
        Ok(())
    }

    /// Ends the follow jobs that killed embedded runs have left in the journal, with their rounds.
    async fn retire_predecessors(&mut self) -> ghlake_table::Result<()> {
        let own = &self.job;
        let replaces = |job: &Job| {
            (job.follow.is_some() || !job.parent.is_empty()) && job.coordinator.is_empty() && job.source == own.source
        };
        settle::retire(&self.coordinator.lake, own, "has taken over", replaces).await
    }

    /// Waits for the first of the running rounds, and adds it to the job's report.
    async fn await_round(&mut self) -> Result<Job, Error> {
        let mut round = Job::default();
        let watched = async {
            let mut updates = self.coordinator.watch(&self.rounds[0]).await?;
            while let Some(update) = updates.next().await {
                (self.job.progress, round) = (update.progress, update);
                if now_ms() - self.job.updated_at > KEEP_ALIVE.as_millis() as i64 {
                    self.record().await;
                }
                self.coordinator.publish(&self.job);
            }
            Ok::<_, Error>(())
        };
        let watched = watched.await;
        self.rounds.remove(0);
        watched?;
        add_round(&mut self.job, &round);
        self.record().await;
        // The follow job's own record says all that a fruitless round would.
        if round.loaded.is_empty()
            && round.state() != JobState::Unknown
            && let Err(error) = journal::forget(&self.coordinator.lake, &round.id).await
        {
            tracing::warn!(job = round.id, "{error}");
        }
        Ok(round)
    }

    async fn record(&mut self) {
        self.job.updated_at = now_ms();
        if let Err(error) = journal::submit(&self.coordinator.lake, &self.job).await {
            tracing::warn!(job = self.job.id, "{error}; the journal lags behind the job");
        }
        self.coordinator.publish(&self.job);
    }
}

/// What is wrong with `job` after `round`, other than that the newest hours are not there yet.
fn trouble(job: &Job, asked: HourRange, round: &Job) -> String {
    let all_missing = HourRange::hours_of(&round.missing).count() as u64 == asked.count();
    let never_found = job.loaded.is_empty() && job.skipped.is_empty() && HourRange::hours_of(&job.missing).count() > 1;
    match job.failures.first() {
        Some(failure) => format!("{} failed: {}", failure.hour, failure.cause),
        None if never_found => format!("the source {} has had none of the hours so far", job.source),
        None if all_missing => String::new(),
        None => round.error.clone(),
    }
}

fn add_round(job: &mut Job, round: &Job) {
    let (Ok(whole), Ok(asked)) = (job.range(), round.range()) else { return };
    job.hours = HourRange::new(whole.first(), whole.last().max(asked.last())).ok().map(Span::from);
    let set = |spans: &[Span]| HourRange::hours_of(spans).collect::<BTreeSet<Hour>>();
    let loaded = &set(&job.loaded) | &set(&round.loaded);
    job.skipped = spans(&(&set(&job.skipped) | &set(&round.skipped)) - &loaded);
    job.loaded = spans(loaded);
    let answered = set(&[&round.loaded[..], &round.skipped, &round.missing, &round.failed].concat());
    for (lacking, now) in [(&mut job.missing, &round.missing), (&mut job.failed, &round.failed)] {
        *lacking = spans(&(&set(lacking) - &answered) | &set(now));
    }
    job.failures.retain(|failure| failure.hour.parse().is_ok_and(|hour| !answered.contains(&hour)));
    job.failures.extend(round.failures.iter().cloned());
    *job.counts.get_or_insert_default() += round.counts.unwrap_or_default();
    if round.state() == JobState::Committed {
        job.version = round.version;
    }
}
