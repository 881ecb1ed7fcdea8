//! A job that follows the archive and loads each hour when it appears.
//!
//! A follow job commits nothing itself. Whenever hours are due, it starts a *round*, which is an ordinary job. After a
//! restart it asks again for all hours that the table lacks.

mod poll_schedule;
mod summary;

use std::sync::Arc;
use std::time::Duration;

use chrono::Utc;
use futures::StreamExt;
use futures::future::BoxFuture;
use ghlake_delta::now_ms;
use ghlake_events::journal;
use ghlake_proto::v1::{Filter, Follow, Job, JobState, Options};
use ghlake_proto::{Hour, HourRange};
use tokio::sync::Notify;

use self::poll_schedule::PollSchedule;
use crate::error::Error;
use crate::settings::CoordinatorSettings;
use crate::state::{Phase, Shared};
use crate::{finalize, jobs, plan};

/// During a long round the job updates its journal entry this often, so that it does not expire.
const KEEP_ALIVE_INTERVAL: Duration = Duration::from_secs(3600);

/// Submits and starts a job that follows the archive from the hour `first` on.
pub(crate) async fn start(
    shared: &Arc<Shared>,
    first: Hour,
    options: Options,
    follow: Follow,
    filter: Option<Filter>,
) -> Result<Job, Error> {
    let settings = &shared.settings;
    let first = first.max(Hour::FIRST);
    check_request(settings, first, options, follow).map_err(Error::Invalid)?;
    let mut job =
        Job { follow: Some(follow), ..plan::new_job(&settings.source, &settings.name, first.into(), options) };
    plan::load_table_and_resolve_filter(&shared.lake, &mut job, filter).await?;
    journal::record_submission(&shared.lake, &job).await?;
    resume(shared, job.clone(), Vec::new());
    Ok(job)
}

/// Starts the task of a follow job that is in the journal. `rounds` are the ids of its unfinished rounds.
pub(crate) fn resume(shared: &Arc<Shared>, job: Job, rounds: Vec<String>) {
    let stop = Arc::new(Notify::new());
    shared.add_job(&job, Phase::Following(stop.clone()));
    let follower = Follower { shared: shared.clone(), job, rounds, pending_submission: None };
    tokio::spawn(follower.run_until(stop));
}

fn check_request(settings: &CoordinatorSettings, first: Hour, options: Options, follow: Follow) -> Result<(), String> {
    options.check()?;
    settings.check_can_index(options)?;
    if options.replaces() || options.require_all {
        return Err("--follow adds hours as they appear, so it takes no --overwrite, --refresh or --require-all".into());
    }
    if follow.poll_ms.is_some_and(|poll_ms| !(100..=3_600_000).contains(&poll_ms)) {
        return Err("--poll must be from 100ms to 1h".into());
    }
    if follow.derive && settings.hooks.is_none() {
        return Err("this ghlake was built without SQL, which --derive needs".into());
    }
    if first > Hour::containing(Utc::now()) {
        return Err(format!("{first} is in the future; follow from an hour that has begun"));
    }
    Ok(())
}

struct Follower {
    shared: Arc<Shared>,
    job: Job,
    /// The ids of the rounds that are running.
    rounds: Vec<String>,
    /// A round that is being submitted. It is kept here so that a stop at any moment can find it and cancel it.
    pending_submission: Option<BoxFuture<'static, Result<Job, Error>>>,
}

impl Follower {
    async fn run_until(mut self, stop: Arc<Notify>) {
        let (state, error) = tokio::select! {
            error = self.follow() => (JobState::Failed, error.to_string()),
            () = stop.notified() => (JobState::Cancelled, String::new()),
        };
        let _ = self.finish_submission().await;
        for round in self.rounds.clone() {
            let _ = jobs::cancel(&self.shared, &round).await;
            let _ = self.wait_for_round().await;
        }
        self.shared.finish_job(Job { state: state.into(), error, ended_at: now_ms(), ..self.job }).await;
    }

    /// Runs rounds for ever. It returns only if the job itself is invalid.
    async fn follow(&mut self) -> Error {
        let follow = self.job.follow.unwrap_or_default();
        let mut schedule = match self.job.range() {
            Ok(range) => PollSchedule::new(range.first(), follow),
            Err(error) => return error.into(),
        };
        while !self.rounds.is_empty() {
            let _ = self.wait_for_round().await;
        }
        if self.job.coordinator.is_empty()
            && let Err(error) = self.cancel_earlier_runs().await
        {
            tracing::warn!(job = self.job.id, "{error}");
        }
        // Other jobs commit too, so only the table's version tells whether the index and the derived
        // tables are behind.
        let mut table_version = None;
        let mut computed_version = None;
        loop {
            let Some(range) = schedule.due_hours(Utc::now()) else {
                tokio::time::sleep(schedule.poll_interval().min(Duration::from_secs(1))).await;
                continue;
            };
            let round = self.run_round(range).await;
            let round = round.unwrap_or_else(|error| Job { error: error.to_string(), ..Job::default() });
            let given_up = schedule.record_round(range, &round, Utc::now());
            if let Some(first) = given_up.first() {
                tracing::warn!(job = self.job.id, "giving up missing hours: {}, from {first} on", given_up.len());
            }
            table_version = round.version.or(table_version);

            let recorded_error = std::mem::take(&mut self.job.error);
            self.job.error = summary::current_error(&self.job, range, &round);
            if table_version != computed_version {
                match self.run_hooks(follow).await {
                    Ok(()) => computed_version = table_version,
                    Err(error) => self.job.error = error,
                }
            }
            if !self.job.error.is_empty() {
                tracing::warn!(job = self.job.id, "{}; it will be tried again", self.job.error);
            }
            // If the round ran, waiting for it has already recorded everything but the error.
            if self.job.error != recorded_error || round.id.is_empty() {
                self.record().await;
            }
        }
    }

    /// Updates the index and the derived tables, as far as the job asks for that. The index goes first, because the
    /// derived tables are computed from it.
    async fn run_hooks(&mut self, follow: Follow) -> Result<(), String> {
        let Some(hooks) = &self.shared.settings.hooks else { return Ok(()) };
        let mut result = Ok(());
        if self.job.options.unwrap_or_default().index {
            let first = self.job.range().map_err(|error| error.to_string())?.first();
            let range = HourRange::new(first, Hour::containing(Utc::now())).unwrap_or(first.into());
            result = (hooks.index)(range).await.map_err(|cause| format!("the index is behind: {cause}"));
        }
        if follow.derive {
            (hooks.derive)().await.map_err(|cause| format!("the derived tables are behind: {cause}"))?;
        }
        result
    }

    async fn run_round(&mut self, range: HourRange) -> Result<Job, Error> {
        // One broken hour must not hold up all those after it. The follow job itself updates the index.
        let options = Options { skip_failed: true, index: false, ..self.job.options.unwrap_or_default() };
        let settings = &self.shared.settings;
        let round = Job {
            parent: self.job.id.clone(),
            filter: self.job.filter.clone(),
            filter_requested: self.job.filter_requested,
            ..plan::new_job(&settings.source, &settings.name, range, options)
        };
        self.pending_submission = Some(Box::pin(jobs::start(self.shared.clone(), round, None)));
        self.finish_submission().await?;
        self.wait_for_round().await
    }

    async fn finish_submission(&mut self) -> Result<(), Error> {
        let Some(submission) = &mut self.pending_submission else { return Ok(()) };
        let submitted = submission.await;
        self.pending_submission = None;
        self.rounds.push(submitted?.id);
        Ok(())
    }

    /// Cancels the follow jobs, and their rounds, that killed embedded runs have left in the journal.
    async fn cancel_earlier_runs(&mut self) -> ghlake_delta::Result<()> {
        let job = &self.job;
        let is_superseded = |earlier: &Job| {
            let is_follow_job_or_round = earlier.follow.is_some() || !earlier.parent.is_empty();
            is_follow_job_or_round && earlier.coordinator.is_empty() && earlier.source == job.source
        };
        let reason = format!("job {} has taken over", job.id);
        finalize::cancel_superseded_jobs(&self.shared.lake, job, &reason, is_superseded).await
    }

    /// Waits for the oldest running round to end, and adds it to the job's report.
    async fn wait_for_round(&mut self) -> Result<Job, Error> {
        let watched = self.watch_round().await;
        self.rounds.remove(0);
        let round = watched?;
        summary::add_round(&mut self.job, &round);
        self.record().await;
        // A round that loaded nothing is not worth keeping: the follow job's own report says all that it would.
        if round.loaded.is_empty()
            && round.state() != JobState::Unknown
            && let Err(error) = journal::delete_job(&self.shared.lake, &round.id).await
        {
            tracing::warn!(job = round.id, "{error}");
        }
        Ok(round)
    }

    /// Shows the progress of the oldest running round as the follow job's own, and returns the round's end.
    async fn watch_round(&mut self) -> Result<Job, Error> {
        let mut round = Job::default();
        let mut updates = jobs::watch(&self.shared, &self.rounds[0]).await?;
        while let Some(update) = updates.next().await {
            self.job.progress = update.progress;
            round = update;
            if now_ms() - self.job.updated_at > KEEP_ALIVE_INTERVAL.as_millis() as i64 {
                self.record().await;
            }
            self.shared.publish(&self.job);
        }
        Ok(round)
    }

    /// Writes the job to the journal, and sends it to its watchers.
    async fn record(&mut self) {
        self.job.updated_at = now_ms();
        if let Err(error) = journal::record_submission(&self.shared.lake, &self.job).await {
            tracing::warn!(job = self.job.id, "{error}; the journal lags behind the job");
        }
        self.shared.publish(&self.job);
    }
}
