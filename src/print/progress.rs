//! A running job: a bar on a terminal, and a log line now and then elsewhere.

use std::collections::VecDeque;
use std::io::IsTerminal;
use std::time::{Duration, Instant};

use ghlake_proto::v1::{Job, JobState, Progress};
use indicatif::{HumanDuration, ProgressBar, ProgressStyle};

use super::{counted, number};
use crate::logging::BARS;

const LOG_EVERY: Duration = Duration::from_secs(5);
/// Rates are means over about this long.
const WINDOW: Duration = Duration::from_secs(30);

pub struct Meter {
    bar: Option<ProgressBar>,
    samples: VecDeque<(Instant, Progress)>,
    logged: Instant,
    said_waiting: bool,
    /// A follow job's last commit.
    version: Option<u64>,
}

impl Meter {
    pub fn start(job: &Job) -> Meter {
        let progress = job.progress.unwrap_or_default();
        let bar = std::io::stderr().is_terminal().then(|| {
            let style = ProgressStyle::with_template("{spinner} {wide_bar} {human_pos}/{human_len} hours  {msg}");
            let bar =
                BARS.add(ProgressBar::new(progress.hours).with_style(style.unwrap_or(ProgressStyle::default_bar())));
            bar.enable_steady_tick(Duration::from_millis(120));
            bar
        });
        if job.follow.is_some() {
            tracing::info!(job = job.id, "following {}", job.source);
        } else if bar.is_none() {
            tracing::info!(job = job.id, "{} to load from {}", counted(progress.hours, "hour"), job.source);
        }
        Meter {
            bar,
            samples: [(Instant::now(), progress)].into(),
            logged: Instant::now(),
            said_waiting: false,
            version: job.version,
        }
    }

    pub fn update(&mut self, job: &Job) {
        let Some(progress) = job.progress.filter(|_| job.state() == JobState::Running) else { return };
        if let Some(version) = job.version.filter(|version| self.version.replace(*version) != Some(*version)) {
            let rows = counted(job.counts.unwrap_or_default().rows, "row");
            tracing::info!(job = job.id, "committed version {version}; {rows} so far");
        }
        if job.follow.is_some() && progress.hours_done == progress.hours && !progress.committing {
            self.samples = [(Instant::now(), Progress::default())].into();
            self.bar.iter().for_each(|bar| bar.set_message("waiting for the next hour"));
            return;
        }
        while self.samples.len() > 1 && self.samples[1].0.elapsed() > WINDOW {
            self.samples.pop_front();
        }
        let message = self.message(progress);
        self.samples.push_back((Instant::now(), progress));
        let waiting = progress.workers == Some(0) && !progress.committing;
        if let Some(bar) = &self.bar {
            bar.set_length(progress.hours);
            bar.set_position(progress.hours_done);
            bar.set_message(message);
        } else if self.logged.elapsed() >= LOG_EVERY || waiting && !self.said_waiting {
            tracing::info!(job = job.id, "{}/{} hours, {message}", number(progress.hours_done), number(progress.hours));
            self.logged = Instant::now();
        }
        self.said_waiting = waiting;
    }

    fn message(&self, now: Progress) -> String {
        let (since, then) = self.samples[0];
        let rate = |count: fn(Progress) -> u64| {
            count(now).saturating_sub(count(then)) as f64 / since.elapsed().as_secs_f64().max(0.001)
        };
        if now.committing {
            return "committing".into();
        }
        if now.workers == Some(0) {
            return "waiting for a worker".into();
        }
        let left =
            Duration::try_from_secs_f64(now.hours.saturating_sub(now.hours_done) as f64 / rate(|it| it.hours_done));
        let left = left.map(|left| format!(", {} left", HumanDuration(left))).unwrap_or_default();
        format!("{:.1} MB/s, {} events/s{left}", rate(|it| it.bytes) / 1e6, number(rate(|it| it.records) as u64))
    }
}

impl Drop for Meter {
    fn drop(&mut self) {
        self.bar.iter().for_each(ProgressBar::finish_and_clear);
    }
}
