//! The hour that names one file of the archive.

use std::fmt;
use std::str::FromStr;

use chrono::{DateTime, NaiveDate, NaiveTime, TimeDelta, Timelike, Utc};

use crate::digits::parse_digits;
use crate::error::HourError;

/// The date and hour that name one file of the archive, such as `2016-01-01-5`.
///
/// An `Hour` is a file name and not a point in time, because the files of some years are named by US Pacific time.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Hour {
    date: NaiveDate,
    number: u8,
}

impl Hour {
    /// The archive's first file, `2011-02-12-0`.
    pub const FIRST: Hour = Hour::midnight(2011, 2, 12);

    /// The first hour of a day. This is meant for constants, where an invalid date fails the build.
    pub(crate) const fn midnight(year: i32, month: u32, day: u32) -> Hour {
        match NaiveDate::from_ymd_opt(year, month, day) {
            Some(date) => Hour::first_of_day(date),
            None => panic!("a constant names a day that does not exist"),
        }
    }

    pub(crate) const fn first_of_day(date: NaiveDate) -> Hour {
        Hour { date, number: 0 }
    }

    pub(crate) const fn last_of_day(date: NaiveDate) -> Hour {
        Hour { date, number: 23 }
    }

    /// Returns hour `number` of `date`, or `None` if `number` is greater than 23.
    pub fn new(date: NaiveDate, number: u32) -> Option<Hour> {
        (number < 24).then_some(Hour { date, number: number as u8 })
    }

    /// Returns the UTC hour that contains `instant`.
    pub fn containing(instant: DateTime<Utc>) -> Hour {
        Hour { date: instant.date_naive(), number: instant.hour() as u8 }
    }

    /// Returns the date in the file's name.
    pub fn date(self) -> NaiveDate {
        self.date
    }

    /// Returns the hour of the day, from 0 to 23.
    pub fn number(self) -> u32 {
        self.number.into()
    }

    /// Returns the time at which the hour starts, if its name is taken as UTC.
    pub fn start(self) -> DateTime<Utc> {
        self.date.and_time(NaiveTime::MIN).and_utc() + TimeDelta::hours(self.number.into())
    }

    /// Returns the hour after this one. The last hour that can be represented is followed by itself.
    pub fn next(self) -> Hour {
        if self.number < 23 {
            return Hour { number: self.number + 1, ..self };
        }
        self.date.succ_opt().map_or(self, Hour::first_of_day)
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

/// Parses an hour as a file name gives it: `2016-01-01-5` or `2016-01-01-05`. `HourRange::parse` also accepts the
/// other formats that people type.
impl FromStr for Hour {
    type Err = HourError;

    fn from_str(text: &str) -> Result<Hour, HourError> {
        parse_file_name(text).ok_or_else(|| HourError(format!("{text:?} is not an hour like 2016-01-01-5")))
    }
}

fn parse_file_name(text: &str) -> Option<Hour> {
    let mut parts = text.splitn(4, '-');
    let year = parse_digits(parts.next()?, 4..=4)?;
    let month = parse_digits(parts.next()?, 2..=2)?;
    let day = parse_digits(parts.next()?, 2..=2)?;
    let number = parse_digits(parts.next()?, 1..=2)?;
    Hour::new(NaiveDate::from_ymd_opt(year as i32, month, day)?, number)
}
