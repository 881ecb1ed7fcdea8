//! Parses a year, month, day or hour in the formats that people type.

use chrono::{FixedOffset, Months, NaiveDate, TimeDelta};

use crate::digits::parse_digits;
use crate::error::HourError;
use crate::hour::Hour;

/// The hours of one year, month, day or hour.
pub(crate) struct Period {
    pub first: Hour,
    pub last: Hour,
    /// Whether the text had a time zone. If so, the hour has been converted to UTC.
    pub has_time_zone: bool,
}

enum ParseError {
    UnknownFormat,
    InvalidDate,
    InvalidTime,
}

struct TimeOfDay {
    hour: u32,
    minute: u32,
    second: u32,
    zone: Option<FixedOffset>,
}

impl Period {
    /// Parses text such as `2016`, `2016-01`, `2016-01-01`, `2016-01-01-5.json.gz` or `2016-01-01T05:00:00Z`.
    pub fn parse(text: &str) -> Result<Period, HourError> {
        parse_period(text).map_err(|error| {
            let problem = match error {
                ParseError::UnknownFormat => {
                    "is not a year, month, day or hour; write 2016, 2016-01, 2016-01-01 or 2016-01-01-5"
                }
                ParseError::InvalidDate => "names a date that does not exist",
                ParseError::InvalidTime => "names a time that does not exist",
            };
            HourError(format!("{text:?} {problem}"))
        })
    }
}

fn parse_period(text: &str) -> Result<Period, ParseError> {
    let text = text.trim();
    let text = text.strip_suffix(".json.gz").unwrap_or(text);
    let (date_text, time_text) = split_date_and_time(text);
    let date_numbers = parse_date_numbers(date_text).ok_or(ParseError::UnknownFormat)?;
    match (&date_numbers[..], time_text) {
        (&[year], None) => whole_months(valid_date(year, 1, 1)?, 12),
        (&[year, month], None) => whole_months(valid_date(year, month, 1)?, 1),
        (&[year, month, day], None) => {
            let date = valid_date(year, month, day)?;
            Ok(whole_days(date, date))
        }
        (&[year, month, day], Some(time_text)) => single_hour(valid_date(year, month, day)?, time_text),
        _ => Err(ParseError::UnknownFormat),
    }
}

/// The time starts after the third hyphen, a `T` or a space, whichever comes first.
fn split_date_and_time(text: &str) -> (&str, Option<&str>) {
    let third_hyphen = text.match_indices('-').nth(2).map(|(position, _)| position);
    let other_separator = text.find(['T', 't', ' ']);
    match third_hyphen.into_iter().chain(other_separator).min() {
        Some(position) => (&text[..position], Some(&text[position + 1..])),
        None => (text, None),
    }
}

/// Returns the year, followed by the month and the day if the text has them.
fn parse_date_numbers(text: &str) -> Option<Vec<u32>> {
    let mut parts = text.split('-');
    let mut numbers = vec![parse_digits(parts.next()?, 4..=4)?];
    for part in parts {
        numbers.push(parse_digits(part, 1..=2)?);
    }
    Some(numbers)
}

fn valid_date(year: u32, month: u32, day: u32) -> Result<NaiveDate, ParseError> {
    NaiveDate::from_ymd_opt(year as i32, month, day).ok_or(ParseError::InvalidDate)
}

fn whole_months(first_day: NaiveDate, months: u32) -> Result<Period, ParseError> {
    let day_after = first_day.checked_add_months(Months::new(months)).ok_or(ParseError::UnknownFormat)?;
    let last_day = day_after.pred_opt().ok_or(ParseError::UnknownFormat)?;
    Ok(whole_days(first_day, last_day))
}

fn whole_days(first_day: NaiveDate, last_day: NaiveDate) -> Period {
    Period { first: Hour::first_of_day(first_day), last: Hour::last_of_day(last_day), has_time_zone: false }
}

fn single_hour(date: NaiveDate, time_text: &str) -> Result<Period, ParseError> {
    let time = parse_time(time_text).ok_or(ParseError::UnknownFormat)?;
    let local_time = date.and_hms_opt(time.hour, time.minute, time.second).ok_or(ParseError::InvalidTime)?;
    let seconds_ahead_of_utc = time.zone.map_or(0, |zone| zone.local_minus_utc());
    let hour = Hour::containing(local_time.and_utc() - TimeDelta::seconds(seconds_ahead_of_utc.into()));
    Ok(Period { first: hour, last: hour, has_time_zone: time.zone.is_some() })
}

/// Parses `5`, `05:00` or `05:00:00.000`, optionally followed by a time zone.
fn parse_time(text: &str) -> Option<TimeOfDay> {
    let starts_zone = |character: char| !character.is_ascii_digit() && character != ':' && character != '.';
    let (time_text, zone_text) = text.split_at(text.find(starts_zone).unwrap_or(text.len()));
    let zone = match zone_text.trim_start() {
        "" => None,
        "Z" | "z" | "UTC" => FixedOffset::east_opt(0),
        // chrono ignores whatever follows an offset, so longer text has to be refused here.
        offset if offset.len() <= "+00:00".len() => Some(offset.parse().ok()?),
        _ => return None,
    };

    let mut fields = time_text.split(':');
    let hour = parse_digits(fields.next()?, 1..=2)?;
    let minute = parse_digits(fields.next().unwrap_or("0"), 1..=2)?;
    let whole_seconds = fields.next().unwrap_or("0").split('.').next()?;
    let second = parse_digits(whole_seconds, 1..=2)?;
    if fields.next().is_some() {
        return None;
    }
    Some(TimeOfDay { hour, minute, second, zone })
}
