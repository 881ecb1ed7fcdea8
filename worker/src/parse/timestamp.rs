//! Parses `created_at`, for which the archive has used three formats, and BigQuery has some more.

use chrono::{DateTime, NaiveDate, NaiveDateTime, NaiveTime, Timelike};

/// The first microsecond of the year 10000. RFC 3339 cannot represent it, and so neither can Delta's statistics.
const YEAR_10000_MICROS: i64 = 253_402_300_800_000_000;

/// Returns the microseconds since 1970 of a time such as `2015-01-01T15:00:00Z`, `2013-02-15T00:00:39-08:00` or
/// `2012/04/11 15:01:38 -0700`. These formats are rejected without a zone, because the archive has used two zones.
/// BigQuery's `2020-01-01 00:00:01 UTC` may lack its zone, because that is always UTC.
pub(super) fn parse(text: &[u8]) -> Option<i64> {
    let micros = parse_archive_format(text).or_else(|| parse_any_format(text))?;
    // Statistics round a maximum up to a whole millisecond, and that must be before the year 10000 too.
    (0..YEAR_10000_MICROS - 1000).contains(&micros).then_some(micros)
}

/// Parses the archive's own three formats, many times faster than the general parser does.
fn parse_archive_format(text: &[u8]) -> Option<i64> {
    let ([_, _, _, _, a, _, _, b, _, _, c, _, _, b':', _, _, b':', _, _], zone) = text.split_first_chunk()? else {
        return None;
    };
    let number = |start: usize, end: usize| {
        text[start..end].iter().try_fold(0, |number, &digit| Some(number * 10 + char::from(digit).to_digit(10)?))
    };
    let (sign, offset_hours, offset_minutes) = match (&[*a, *b, *c], zone) {
        (b"--T", b"Z") => (b'+', 0, 0),
        (b"--T", [sign @ (b'+' | b'-'), _, _, b':', _, _]) => (*sign, number(20, 22)?, number(23, 25)?),
        (b"// ", [b' ', sign @ (b'+' | b'-'), _, _, _, _]) => (*sign, number(21, 23)?, number(23, 25)?),
        _ => return None,
    };
    let offset_micros =
        i64::from(NaiveTime::from_hms_opt(offset_hours, offset_minutes, 0)?.num_seconds_from_midnight()) * 1_000_000;
    let date = NaiveDate::from_ymd_opt(number(0, 4)? as i32, number(5, 7)?, number(8, 10)?)?;
    let time = date.and_hms_opt(number(11, 13)?, number(14, 16)?, number(17, 19)?)?;
    Some(time.and_utc().timestamp_micros() + if sign == b'-' { offset_micros } else { -offset_micros })
}

fn parse_any_format(text: &[u8]) -> Option<i64> {
    let text = str::from_utf8(text).ok()?;
    let time = DateTime::parse_from_rfc3339(text)
        .or_else(|_| DateTime::parse_from_str(text, "%Y/%m/%d %H:%M:%S %z"))
        // A copy of the archive that another program has written may lack the colon in the zone.
        .or_else(|_| DateTime::parse_from_str(text, "%Y-%m-%dT%H:%M:%S%.f%z"))
        // BigQuery ends a time with `+00` when it casts it to a string.
        .or_else(|_| DateTime::parse_from_str(text, "%Y-%m-%d %H:%M:%S%.f%#z"));
    if let Ok(time) = time {
        return Some(time.timestamp_micros());
    }
    let utc_time = NaiveDateTime::parse_from_str(text.strip_suffix(" UTC").unwrap_or(text), "%Y-%m-%d %H:%M:%S%.f");
    Some(utc_time.ok()?.and_utc().timestamp_micros())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_format_gives_the_same_instant() {
        for text in ["2012-04-11T22:01:38Z", "2012-04-11T15:01:38-07:00", "2012/04/11 15:01:38 -0700"] {
            assert_eq!(parse(text.as_bytes()), Some(1_334_181_698_000_000), "{text}");
        }
        assert_eq!(parse(b"2012-04-11T15:01:38-0700"), Some(1_334_181_698_000_000));
        assert_eq!(parse(b"2012-04-11T22:01:38.25Z"), Some(1_334_181_698_250_000));
    }

    #[test]
    fn the_fast_parser_agrees_with_the_general_one_whichever_byte_is_changed() {
        for text in ["2012-04-11T22:01:38Z", "2012-04-11T15:01:38-07:30", "2012/04/11 15:01:38 +2030"] {
            assert!(parse_archive_format(text.as_bytes()).is_some(), "{text}");
            for (position, byte) in (0..text.len()).flat_map(|position| (0..=255).map(move |byte| (position, byte))) {
                let mut changed = text.as_bytes().to_vec();
                changed[position] = byte;
                let fast = parse_archive_format(&changed);
                assert!(fast.is_none() || fast == parse_any_format(&changed), "{}", changed.escape_ascii());
            }
        }
    }

    #[test]
    fn bigquery_times_are_in_utc() {
        for zone in [" UTC", "", "+00", "+00:00", "Z"] {
            assert_eq!(parse(format!("2012-04-11 22:01:38{zone}").as_bytes()), Some(1_334_181_698_000_000), "{zone}");
            assert_eq!(parse(format!("2012-04-11 22:01:38.25{zone}").as_bytes()), Some(1_334_181_698_250_000));
        }
        assert_eq!(parse(b"2012-04-11 22:01:38 PDT"), None);
    }

    #[test]
    fn other_text_is_unusable() {
        for text in ["", "2012-02-30T00:00:00Z", "2012-04-11T22:01:38", "0000-01-01T00:00:00Z", "2012-04-11T2x:01:38Z"]
        {
            assert_eq!(parse(text.as_bytes()), None, "{text}");
        }
    }
}
