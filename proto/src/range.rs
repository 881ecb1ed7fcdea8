//! Ranges of consecutive hours.

use std::fmt;
use std::ops::Range;

use chrono::{DateTime, TimeDelta, Utc};

use crate::error::HourError;
use crate::hour::Hour;
use crate::period::Period;
use crate::v1::Span;

/// A range of consecutive hours. It includes both of its ends, so it is never empty.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HourRange {
    first: Hour,
    last: Hour,
}

/// The files that may be named by US Pacific time, which are those in the Timeline format.
const NAMED_BY_PACIFIC_TIME: Range<Hour> = Hour::midnight(2012, 3, 1)..Hour::midnight(2015, 1, 1);

impl HourRange {
    /// Returns the range from `first` to `last`. Fails if `last` is before `first`.
    pub fn new(first: Hour, last: Hour) -> Result<HourRange, HourError> {
        if last < first {
            return Err(HourError(format!("the range ends at {last}, before its start at {first}")));
        }
        Ok(HourRange { first, last })
    }

    /// Parses the range from the start of `from` to the end of `to`. Without `to`, the range ends where `from` ends.
    ///
    /// Each argument is a year, month, day or hour: `2016`, `2016-01`, `2016-01-01`, `2016-01-01-5` or
    /// `2016-01-01T05:00:00Z`.
    pub fn parse(from: &str, to: Option<&str>) -> Result<HourRange, HourError> {
        let first = Period::parse(from)?.first;
        let last = Period::parse(to.unwrap_or(from))?.last;
        HourRange::new(first, last)
    }

    /// Returns true if `text` has a time zone and falls in the years whose files are named by US Pacific time.
    ///
    /// Such a time is converted to UTC to get a file name, so the file holds other events than the user expects.
    pub fn zone_misleads(text: &str) -> bool {
        Period::parse(text).is_ok_and(|period| period.has_time_zone && NAMED_BY_PACIFIC_TIME.contains(&period.first))
    }

    /// Clamps this range to the hours that the archive can have: from its first hour to the last hour that has ended
    /// at the time `now`. Fails if no hour is left.
    pub fn within_archive(self, now: DateTime<Utc>) -> Result<HourRange, HourError> {
        let newest = Hour::containing(now - TimeDelta::hours(1));
        if self.last < Hour::FIRST {
            return Err(HourError(format!("{self} is before the archive's first hour, {}", Hour::FIRST)));
        }
        if self.first > newest {
            return Err(HourError(format!("{self} is in the future: the last hour that has ended is {newest} (UTC)")));
        }
        HourRange::new(self.first.max(Hour::FIRST), self.last.min(newest))
    }

    /// Groups `hours`, which must be in ascending order, into as few ranges as possible.
    pub fn spans(hours: impl IntoIterator<Item = Hour>) -> Vec<HourRange> {
        let mut ranges: Vec<HourRange> = Vec::new();
        for hour in hours {
            match ranges.last_mut() {
                Some(range) if range.last.next() == hour => range.last = hour,
                _ => ranges.push(hour.into()),
            }
        }
        ranges
    }

    /// Iterates over the hours of `spans`, one span after the other. Malformed spans are skipped.
    pub fn hours_of(spans: &[Span]) -> impl Iterator<Item = Hour> {
        spans.iter().filter_map(|span| HourRange::try_from(span).ok()).flat_map(HourRange::hours)
    }

    /// Returns the first hour of the range.
    pub fn first(self) -> Hour {
        self.first
    }

    /// Returns the last hour of the range.
    pub fn last(self) -> Hour {
        self.last
    }

    /// Returns the number of hours in the range.
    pub fn count(self) -> u64 {
        (self.last.start() - self.first.start()).num_hours() as u64 + 1
    }

    /// Returns true if `hour` is in the range.
    pub fn contains(self, hour: Hour) -> bool {
        (self.first..=self.last).contains(&hour)
    }

    /// Iterates over the hours of the range, oldest first.
    pub fn hours(self) -> impl Iterator<Item = Hour> {
        std::iter::successors(Some(self.first), move |hour| (*hour < self.last).then(|| hour.next()))
    }
}

impl From<Hour> for HourRange {
    fn from(hour: Hour) -> HourRange {
        HourRange { first: hour, last: hour }
    }
}

impl From<HourRange> for Span {
    fn from(range: HourRange) -> Span {
        Span { first: range.first.to_string(), last: range.last.to_string() }
    }
}

impl TryFrom<&Span> for HourRange {
    type Error = HourError;

    fn try_from(span: &Span) -> Result<HourRange, HourError> {
        HourRange::new(span.first.parse()?, span.last.parse()?)
    }
}

impl fmt::Display for HourRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.first == self.last {
            return self.first.fmt(f);
        }
        write!(f, "{} to {}", self.first, self.last)
    }
}

#[cfg(test)]
mod tests;
