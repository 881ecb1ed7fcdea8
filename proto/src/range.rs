//! Ranges of hours, and the ways in which people spell them.

use std::fmt;

use chrono::{DateTime, FixedOffset, Months, NaiveDate, TimeDelta, Utc};

use crate::hour::{Hour, HourError, digits};
use crate::v1::Span;

/// Consecutive hours, both ends included. Never empty.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HourRange {
    first: Hour,
    last: Hour,
}

/// The files that may be named by US Pacific time: those of the Timeline format.
const PACIFIC: std::ops::Range<Hour> = Hour::midnight(2012, 3, 1)..Hour::midnight(2015, 1, 1);

impl HourRange {
    pub fn new(first: Hour, last: Hour) -> Result<HourRange, HourError> {
        if last < first {
            return Err(HourError(format!("the range ends at {last}, before its start at {first}")));
        }
        Ok(HourRange { first, last })
    }

    /// From the start of `from` to the end of `to`, or of `from` if there is no `to`. Each is a year,
    /// month, day or hour: `2016`, `2016-01`, `2016-01-01`, `2016-01-01-5`, `2016-01-01T05:00:00Z`.
    pub fn parse(from: &str, to: Option<&str>) -> Result<HourRange, HourError> {
        let first = Period::parse(from)?.hours.first;
        HourRange::new(first, Period::parse(to.unwrap_or(from))?.hours.last)
    }

    /// Whether `text` gives a time zone for an hour whose file is named by Pacific time, so that the
    /// file of that name holds other events than its author expects.
    pub fn zone_misleads(text: &str) -> bool {
        Period::parse(text).is_ok_and(|period| period.zoned && PACIFIC.contains(&period.hours.first))
    }

    /// The part of this range from the archive's first hour to the last one that has ended at `now`.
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

    /// Joins ascending hours into as few ranges as hold them.
    pub fn spans(hours: impl IntoIterator<Item = Hour>) -> Vec<HourRange> {
        let mut spans: Vec<HourRange> = Vec::new();
        for hour in hours {
            match spans.last_mut() {
                Some(span) if span.last.next() == hour => span.last = hour,
                _ => spans.push(hour.into()),
            }
        }
        spans
    }

    /// The hours of `spans`, in their order. A malformed span has none.
    pub fn hours_of(spans: &[Span]) -> impl Iterator<Item = Hour> {
        spans.iter().filter_map(|span| HourRange::try_from(span).ok()).flat_map(HourRange::hours)
    }

    pub fn first(self) -> Hour {
        self.first
    }

    pub fn last(self) -> Hour {
        self.last
    }

    /// How many hours it has.
    pub fn count(self) -> u64 {
        (self.last.start() - self.first.start()).num_hours() as u64 + 1
    }

    pub fn contains(self, hour: Hour) -> bool {
        (self.first..=self.last).contains(&hour)
    }

    /// Its hours, oldest first.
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

/// A year, month, day or hour as somebody typed it.
struct Period {
    hours: HourRange,
    zoned: bool,
}

impl Period {
    fn parse(typed: &str) -> Result<Period, HourError> {
        let unreadable = || {
            HourError(format!(
                "{typed:?} is not a year, month, day or hour; write 2016, 2016-01, 2016-01-01 or 2016-01-01-5"
            ))
        };
        let unreal = |what: &str| HourError(format!("{typed:?} names {what} that does not exist"));

        let text = typed.trim();
        let text = text.strip_suffix(".json.gz").unwrap_or(text);
        let (day, time) = match text
            .match_indices('-')
            .nth(2)
            .map(|(at, _)| at)
            .into_iter()
            .chain(text.find(['T', 't', ' ']))
            .min()
        {
            Some(at) => (&text[..at], Some(&text[at + 1..])),
            None => (text, None),
        };
        let parts = day.split('-').enumerate().map(|(at, part)| digits(part, if at == 0 { 4..=4 } else { 1..=2 }));
        let parts: Vec<u32> = parts.collect::<Option<_>>().ok_or_else(unreadable)?;
        let (year, month, day, months) = match (&parts[..], time) {
            (&[year], None) => (year, 1, 1, 12),
            (&[year, month], None) => (year, month, 1, 1),
            (&[year, month, day], _) => (year, month, day, 0),
            _ => return Err(unreadable()),
        };
        let date = NaiveDate::from_ymd_opt(year as i32, month, day).ok_or_else(|| unreal("a date"))?;

        let Some(time) = time else {
            let end = match months {
                0 => Some(date),
                _ => date.checked_add_months(Months::new(months)).and_then(|next| next.pred_opt()),
            };
            let ends = Hour::new(date, 0).zip(end.and_then(|end| Hour::new(end, 23)));
            let (first, last) = ends.ok_or_else(unreadable)?;
            return Ok(Period { hours: HourRange { first, last }, zoned: false });
        };
        let ([hour, minute, second], zone) = clock(time).ok_or_else(unreadable)?;
        let local = date.and_hms_opt(hour, minute, second).ok_or_else(|| unreal("a time"))?;
        let east = TimeDelta::seconds(zone.map_or(0, |zone| zone.local_minus_utc()).into());
        Ok(Period { hours: Hour::containing(local.and_utc() - east).into(), zoned: zone.is_some() })
    }
}

/// Reads `5`, `05:00` or `05:00:00.000`, with a zone after it or without.
fn clock(text: &str) -> Option<([u32; 3], Option<FixedOffset>)> {
    let end = text.find(|c: char| !c.is_ascii_digit() && c != ':' && c != '.').unwrap_or(text.len());
    let (time, zone) = text.split_at(end);
    let zone = match zone.trim_start() {
        "" => None,
        "Z" | "z" | "UTC" => FixedOffset::east_opt(0),
        offset if offset.len() <= "+00:00".len() => Some(offset.parse().ok()?),
        _ => return None,
    };
    let mut fields = [0; 3];
    for (at, part) in time.split(':').enumerate() {
        let whole = if at == 2 { part.split('.').next()? } else { part };
        *fields.get_mut(at)? = digits(whole, 1..=2)?;
    }
    Some((fields, zone))
}

#[cfg(test)]
mod tests;
