//! Decides when a follow job asks for which hour. It does no I/O and reads no clock.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBackoff, ExponentialBuilder};
use chrono::{DateTime, TimeDelta, Utc};
use ghlake_events::coverage::LATE_WINDOW;
use ghlake_proto::v1::{Follow, Job};
use ghlake_proto::{Hour, HourRange};

const DEFAULT_POLL_INTERVAL: Duration = Duration::from_secs(60);
/// The archive publishes an hour about this long after its end.
const PUBLICATION_DELAY: Duration = Duration::from_secs(5 * 60);
/// An hour is first asked for after this many poll intervals, if that is sooner than the publication delay.
const FIRST_DELAY_IN_POLLS: u32 = 5;
/// The delay before a late hour is asked for again doubles each time, up to this many poll intervals.
const MAX_DELAY_IN_POLLS: u32 = 60;

pub(super) struct PollSchedule {
    poll_interval: Duration,
    /// A missing hour is given up this long after its end.
    late_window: TimeDelta,
    /// The first hour that has never been asked for.
    next_new_hour: Hour,
    late_hours: BTreeMap<Hour, LateHour>,
}

/// An hour that has been asked for, and is not loaded yet.
struct LateHour {
    due_at: DateTime<Utc>,
    delays: ExponentialBackoff,
}

impl PollSchedule {
    pub fn new(first: Hour, follow: Follow) -> PollSchedule {
        PollSchedule {
            poll_interval: follow.poll_ms.map_or(DEFAULT_POLL_INTERVAL, Duration::from_millis),
            // The cap keeps the conversion from overflowing.
            late_window: follow.window_ms.map_or(LATE_WINDOW, |ms| TimeDelta::milliseconds(ms.min(1 << 50) as i64)),
            next_new_hour: first,
            late_hours: BTreeMap::new(),
        }
    }

    pub fn poll_interval(&self) -> Duration {
        self.poll_interval
    }

    /// The range from the oldest to the newest hour that is due. A round skips the loaded hours in between.
    pub fn due_hours(&self, now: DateTime<Utc>) -> Option<HourRange> {
        let first_delay = PUBLICATION_DELAY.min(self.poll_interval * FIRST_DELAY_IN_POLLS);
        let newest = Hour::containing(now - TimeDelta::hours(1) - first_delay);
        let late = self.late_hours.iter().filter(|(_, late)| late.due_at <= now);
        let mut due: Vec<Hour> = late.map(|(hour, _)| *hour).collect();
        if self.next_new_hour <= newest {
            due.extend([self.next_new_hour, newest]);
        }
        HourRange::new(*due.first()?, *due.last()?).ok()
    }

    /// Schedules the hours of `requested` that `round` did not load, and returns the hours that are given up.
    ///
    /// A missing hour is given up once it is older than the late window. An hour that failed is never given up.
    pub fn record_round(&mut self, requested: HourRange, round: &Job, now: DateTime<Utc>) -> Vec<Hour> {
        let in_table: HashSet<Hour> =
            HourRange::hours_of(&round.loaded).chain(HourRange::hours_of(&round.skipped)).collect();
        let missing: HashSet<Hour> = HourRange::hours_of(&round.missing).collect();
        let mut given_up = Vec::new();
        for hour in requested.hours() {
            let earlier = self.late_hours.remove(&hour);
            if missing.contains(&hour) && now - hour.next().start() > self.late_window {
                given_up.push(hour);
            } else if !in_table.contains(&hour) {
                let mut delays = earlier.map_or_else(|| self.new_backoff(), |late| late.delays);
                let due_at = now + delays.next().unwrap_or(self.poll_interval);
                self.late_hours.insert(hour, LateHour { due_at, delays });
            }
        }
        self.next_new_hour = self.next_new_hour.max(requested.last().next());
        given_up
    }

    fn new_backoff(&self) -> ExponentialBackoff {
        ExponentialBuilder::new()
            .with_min_delay(self.poll_interval)
            .with_max_delay(self.poll_interval * MAX_DELAY_IN_POLLS)
            .without_max_times()
            .build()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::report::to_spans;

    /// The minutes after the end of the first hour at which it is asked for, in five days.
    fn asked_at(answer: impl Fn(Hour) -> Job) -> Vec<i64> {
        let first: Hour = "2016-01-01-0".parse().unwrap();
        let (mut schedule, mut minutes) = (PollSchedule::new(first, Follow::default()), Vec::new());
        for minute in -60..5 * 24 * 60 {
            let now = first.next().start() + TimeDelta::minutes(minute);
            let Some(range) = schedule.due_hours(now) else { continue };
            minutes.extend(range.contains(first).then_some(minute));
            let mut round = answer(first);
            round.loaded.extend(to_spans(range.hours().filter(|hour| *hour != first)));
            schedule.record_round(range, &round, now);
        }
        minutes
    }

    #[test]
    fn an_hour_that_is_there_is_asked_for_once_five_minutes_after_its_end() {
        assert_eq!(asked_at(|hour| Job { loaded: to_spans([hour]), ..Default::default() }), [5]);
    }

    #[test]
    fn a_missing_hour_is_asked_for_ever_less_often_until_the_window_has_passed() {
        let minutes = asked_at(|hour| Job { missing: to_spans([hour]), ..Default::default() });
        assert_eq!(minutes[..9], [5, 6, 8, 12, 20, 36, 68, 128, 188]);
        assert_eq!(minutes.last(), Some(&(3 * 24 * 60 + 8)));
    }

    #[test]
    fn an_hour_without_an_answer_is_never_given_up() {
        assert_eq!(asked_at(|_| Job::default()).last(), Some(&(5 * 24 * 60 - 52)));
    }
}
