//! Shows the progress of a running job: as a bar on a terminal, and otherwise as periodic log lines.

use std::collections::VecDeque;
use std::io::IsTerminal;
use std::time::{Duration, Instant};

use ghlake_proto::v1::{Job, JobState, Progress};
use indicatif::{HumanDuration, ProgressBar, ProgressStyle};

use crate::logging::PROGRESS_BARS;
use crate::output::text::{format_count, format_number};

pub const LOG_INTERVAL: Duration = Duration::from_secs(5);
/// Rates are averaged over about this long.
const RATE_WINDOW: Duration = Duration::from_secs(30);

/// Displays the updates of one job. Dropping it removes its progress bar.
pub struct ProgressReporter {
    /// `None` if stderr is not a terminal.
    bar: Option<ProgressBar>,
    /// The updates within the rate window, oldest first. Never empty.
    samples: VecDeque<Sample>,
    last_logged: Instant,
    was_waiting_for_worker: bool,
    /// The version of a follow job's latest commit.
    last_version: Option<u64>,
}

struct Sample {
    time: Instant,
    progress: Progress,
}

impl Sample {
    fn now(progress: Progress) -> Sample {
        Sample { time: Instant::now(), progress }
    }
}

impl ProgressReporter {
    /// Announces the job, and starts to show its progress.
    pub fn start(job: &Job) -> ProgressReporter {
        let progress = job.progress.unwrap_or_default();
        let bar = std::io::stderr().is_terminal().then(|| add_progress_bar(progress.hours));
        if job.follow.is_some() {
            tracing::info!(job = job.id, "following {}", job.source);
        } else if bar.is_none() {
            tracing::info!(job = job.id, "{} to load from {}", format_count(progress.hours, "hour"), job.source);
        }
        ProgressReporter {
            bar,
            samples: [Sample::now(progress)].into(),
            last_logged: Instant::now(),
            was_waiting_for_worker: false,
            last_version: job.version,
        }
    }

    /// Shows a new state of the job. It shows nothing for a job that has ended.
    pub fn update(&mut self, job: &Job) {
        let (JobState::Running, Some(progress)) = (job.state(), job.progress) else { return };
        self.log_new_commit(job);
        let has_caught_up = job.follow.is_some() && progress.hours_done == progress.hours && !progress.committing;
        if has_caught_up {
            self.samples = [Sample::now(Progress::default())].into();
            if let Some(bar) = &self.bar {
                bar.set_message("waiting for the next hour");
            }
            return;
        }
        while self.samples.len() > 1 && self.samples[1].time.elapsed() > RATE_WINDOW {
            self.samples.pop_front();
        }
        let status = self.status_text(progress);
        self.samples.push_back(Sample::now(progress));
        self.show(job, progress, status);
    }

    fn log_new_commit(&mut self, job: &Job) {
        if let Some(version) = job.version
            && job.version != self.last_version
        {
            self.last_version = job.version;
            let rows = format_count(job.counts.unwrap_or_default().rows, "row");
            tracing::info!(job = job.id, "committed version {version}; {rows} so far");
        }
    }

    fn show(&mut self, job: &Job, progress: Progress, status: String) {
        let is_waiting_for_worker = progress.workers == Some(0) && !progress.committing;
        let has_started_waiting = is_waiting_for_worker && !self.was_waiting_for_worker;
        self.was_waiting_for_worker = is_waiting_for_worker;
        if let Some(bar) = &self.bar {
            bar.set_length(progress.hours);
            bar.set_position(progress.hours_done);
            bar.set_message(status);
        } else if has_started_waiting || self.last_logged.elapsed() >= LOG_INTERVAL {
            let done = format_number(progress.hours_done);
            tracing::info!(job = job.id, "{done}/{} hours, {status}", format_number(progress.hours));
            self.last_logged = Instant::now();
        }
    }

    /// What the job is waiting for, or else its rates and the estimated time left.
    fn status_text(&self, current: Progress) -> String {
        if current.indexing {
            return "indexing".into();
        }
        if current.committing {
            return "committing".into();
        }
        if current.workers == Some(0) {
            return "waiting for a worker".into();
        }
        let oldest = &self.samples[0];
        let seconds = oldest.time.elapsed().as_secs_f64().max(0.001);
        let per_second = |now: u64, earlier: u64| now.saturating_sub(earlier) as f64 / seconds;
        let megabytes_per_second = per_second(current.bytes, oldest.progress.bytes) / 1e6;
        let events_per_second = per_second(current.records, oldest.progress.records);
        let hours_per_second = per_second(current.hours_done, oldest.progress.hours_done);

        let mut text = format!("{megabytes_per_second:.1} MB/s, {} events/s", format_number(events_per_second as u64));
        let hours_left = current.hours.saturating_sub(current.hours_done);
        // While the rate is zero, the quotient is not finite and there is no estimate.
        if let Ok(time_left) = Duration::try_from_secs_f64(hours_left as f64 / hours_per_second) {
            text += &format!(", {} left", HumanDuration(time_left));
        }
        text
    }
}

impl Drop for ProgressReporter {
    fn drop(&mut self) {
        if let Some(bar) = &self.bar {
            bar.finish_and_clear();
        }
    }
}

fn add_progress_bar(hours: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{spinner} {wide_bar} {human_pos}/{human_len} hours  {msg}")
        .unwrap_or(ProgressStyle::default_bar());
    let bar = PROGRESS_BARS.add(ProgressBar::new(hours).with_style(style));
    bar.enable_steady_tick(Duration::from_millis(120));
    bar
}
