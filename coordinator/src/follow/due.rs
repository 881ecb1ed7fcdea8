//! When a follow job asks for which hour. It does no I/O and reads no clock.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use chrono::{DateTime, TimeDelta, Utc};
use ghlake_proto::v1::{Follow, Job};
use ghlake_proto::{Hour, HourRange};
use ghlake_table::upkeep::LATE;

/// An hour appears about five minutes after its end, which is this many of the default polls.
const FIRST_POLLS: i32 = 5;
/// The pause doubles up to this many polls.
const LONGEST_POLLS: i32 = 60;

pub(super) struct Due {
    poll: TimeDelta,
    window: TimeDelta,
    /// The first hour that has never been asked for.
    next: Hour,
    /// The hours to ask for again: when, and after how many polls' pause.
    late: BTreeMap<Hour, (DateTime<Utc>, i32)>,
}

impl Due {
    pub fn new(first: Hour, follow: Follow) -> Due {
        let time = |ms: u64| TimeDelta::milliseconds(ms.min(1 << 50) as i64);
        let (poll, window) = (follow.poll_ms.map(time), follow.window_ms.map(time));
        let (poll, window) = (poll.unwrap_or(TimeDelta::minutes(1)), window.unwrap_or(LATE));
        Due { poll, window, next: first, late: BTreeMap::new() }
    }

    pub fn poll(&self) -> Duration {
        self.poll.to_std().unwrap_or_default()
    }

    /// From the oldest to the newest hour whose time has come. A job skips the loaded ones in between.
    pub fn hours(&self, now: DateTime<Utc>) -> Option<HourRange> {
        let newest = Hour::containing(now - TimeDelta::hours(1) - (self.poll * FIRST_POLLS).min(TimeDelta::minutes(5)));
        let late = self.late.iter().filter(|(_, (at, _))| *at <= now).map(|(hour, _)| *hour);
        let due: Vec<Hour> = late.chain([self.next, newest].into_iter().filter(|_| self.next <= newest)).collect();
        HourRange::new(*due.first()?, *due.last()?).ok()
    }

    /// A missing hour is given up once it is older than the window. One that failed never is. Returns those given up.
    pub fn note(&mut self, asked: HourRange, round: &Job, now: DateTime<Utc>) -> Vec<Hour> {
        let mut given_up = Vec::new();
        let have: HashSet<Hour> =
            HourRange::hours_of(&round.loaded).chain(HourRange::hours_of(&round.skipped)).collect();
        let missing: HashSet<Hour> = HourRange::hours_of(&round.missing).collect();
        for hour in asked.hours() {
            let polls = self.late.remove(&hour).map_or(1, |(_, polls)| (2 * polls).min(LONGEST_POLLS));
            if missing.contains(&hour) && now - hour.next().start() > self.window {
                given_up.push(hour);
            } else if !have.contains(&hour) {
                self.late.insert(hour, (now + self.poll * polls, polls));
            }
        }
        self.next = self.next.max(asked.last().next());
        given_up
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::plan::spans;

    /// The minutes after the end of the first hour at which it is asked for, in five days.
    fn asked_at(answer: impl Fn(Hour) -> Job) -> Vec<i64> {
        let first: Hour = "2016-01-01-0".parse().unwrap();
        let (mut due, mut minutes) = (Due::new(first, Follow::default()), Vec::new());
        for minute in -60..5 * 24 * 60 {
            let now = first.next().start() + TimeDelta::minutes(minute);
            let Some(range) = due.hours(now) else { continue };
            minutes.extend(range.contains(first).then_some(minute));
            let mut round = answer(first);
            round.loaded.extend(spans(range.hours().filter(|hour| *hour != first)));
            due.note(range, &round, now);
        }
        minutes
    }

    #[test]
    fn an_hour_that_is_there_is_asked_for_once_five_minutes_after_its_end() {
        assert_eq!(asked_at(|hour| Job { loaded: spans([hour]), ..Default::default() }), [5]);
    }

    #[test]
    fn a_missing_hour_is_asked_for_ever_less_often_until_the_window_has_passed() {
        let minutes = asked_at(|hour| Job { missing: spans([hour]), ..Default::default() });
        assert_eq!(minutes[..9], [5, 6, 8, 12, 20, 36, 68, 128, 188]);
        assert_eq!(minutes.last(), Some(&(3 * 24 * 60 + 8)));
    }

    #[test]
    fn an_hour_without_an_answer_is_never_given_up() {
        assert_eq!(asked_at(|_| Job::default()).last(), Some(&(5 * 24 * 60 - 52)));
    }
}
