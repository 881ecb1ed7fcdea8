//! The name of one archive file.

use std::fmt;
use std::str::FromStr;

use chrono::{DateTime, NaiveDate, NaiveTime, TimeDelta, Utc};

/// One file of the archive. It is a name and not an instant: some years are named in Pacific time.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Hour {
    date: NaiveDate,
    number: u8,
}

/// Why some text names no hour, or no hour of the archive.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct HourError(pub(crate) String);

impl Hour {
    /// The archive's first file, `2011-02-12-0`.
    pub const FIRST: Hour = Hour::midnight(2011, 2, 12);

    pub(crate) const fn midnight(year: i32, month: u32, day: u32) -> Hour {
        match NaiveDate::from_ymd_opt(year, month, day) {
            Some(date) => Hour { date, number: 0 },
            None => panic!("a constant names a day that does not exist"),
        }
    }

    /// The hour `number` of `date`, if `number` is below 24.
    pub fn new(date: NaiveDate, number: u32) -> Option<Hour> {
        (number < 24).then_some(Hour { date, number: number as u8 })
    }

    /// The hour in which `instant` lies, by UTC.
    pub fn containing(instant: DateTime<Utc>) -> Hour {
        Hour { date: instant.date_naive(), number: chrono::Timelike::hour(&instant) as u8 }
    }

    pub fn date(self) -> NaiveDate {
        self.date
    }

    /// The hour of the day, 0 to 23.
    pub fn number(self) -> u32 {
        self.number.into()
    }

    /// The hour's start, if its name is read as UTC.
    pub fn start(self) -> DateTime<Utc> {
        self.date.and_time(NaiveTime::MIN).and_utc() + TimeDelta::hours(self.number.into())
    }

    /// The hour after this one.
    pub fn next(self) -> Hour {
        match (self.number, self.date.succ_opt()) {
            (23, Some(date)) => Hour { date, number: 0 },
            (23, None) => self,
            _ => Hour { number: self.number + 1, ..self },
        }
    }
}

impl fmt::Display for Hour {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.date, self.number)
    }
}

impl fmt::Debug for Hour {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// Reads a file's name, `2016-01-01-5` or `2016-01-01-05`. [`crate::HourRange::parse`] reads the
/// other spellings that people type.
impl FromStr for Hour {
    type Err = HourError;

    fn from_str(text: &str) -> Result<Hour, HourError> {
        let read = || {
            let mut parts = text.splitn(4, '-');
            let mut part = |widths| digits(parts.next()?, widths);
            let date = NaiveDate::from_ymd_opt(part(4..=4)? as i32, part(2..=2)?, part(2..=2)?)?;
            Hour::new(date, part(1..=2)?)
        };
        read().ok_or_else(|| HourError(format!("{text:?} is not an hour like 2016-01-01-5")))
    }
}

/// The number that `text` spells with one of `widths` digits and nothing else.
pub(crate) fn digits(text: &str, widths: std::ops::RangeInclusive<usize>) -> Option<u32> {
    let plain = widths.contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_digit());
    plain.then(|| text.parse().ok()).flatten()
}
