//! Tests of parsing, clamping and grouping ranges of hours.

use super::HourRange;

/// Returns the parsed range as text, or else the error message.
fn parsed(from: &str, to: Option<&str>) -> String {
    HourRange::parse(from, to).map_or_else(|error| error.to_string(), |range| range.to_string())
}

#[test]
fn every_format_of_an_hour_names_the_same_file() {
    for text in [
        "2016-01-01-5",
        "2016-01-01-05",
        "2016-01-01T05",
        "2016-01-01 05:00",
        "2016-01-01T05:00:00Z",
        "2016-01-01T05:59:59.999Z",
        "2016-01-01T07:00:00+02:00",
        "2015-12-31 21:00:00 -0800",
        "2016-01-01-5.json.gz",
        " 2016-1-1-5 ",
    ] {
        assert_eq!(parsed(text, None), "2016-01-01-5", "{text}");
    }
}

#[test]
fn a_range_includes_the_whole_of_its_first_and_last_period() {
    assert_eq!(parsed("2016", None), "2016-01-01-0 to 2016-12-31-23");
    assert_eq!(parsed("2016-02", None), "2016-02-01-0 to 2016-02-29-23");
    assert_eq!(parsed("2016-02-28-7", Some("2016-03")), "2016-02-28-7 to 2016-03-31-23");
    let year = HourRange::parse("2016", None).unwrap();
    assert_eq!((year.count(), year.hours().count()), (8784, 8784));
}

#[test]
fn errors_say_what_is_wrong() {
    assert!(parsed("2015-02-29", None).contains("a date that does not exist"));
    assert!(parsed("2015-13", None).contains("a date that does not exist"));
    assert!(parsed("2015-02-01-24", None).contains("a time that does not exist"));
    assert!(parsed("2016", Some("2015")).contains("before its start"));
    for text in ["", "16", "today", "2016-", "2016-01T05", "2016-01-01-", "01/02/2016", "2016-01-01T5pm", "२०१६"]
    {
        assert!(parsed(text, None).contains("is not a year, month"), "{text}");
    }
}

#[test]
fn a_range_is_clamped_to_the_archives_lifetime() {
    let now = "2020-06-01T10:30:00Z".parse().unwrap();
    let clamp = |from, to| HourRange::parse(from, to).unwrap().within_archive(now);
    assert_eq!(clamp("2000", Some("2030")).unwrap().to_string(), "2011-02-12-0 to 2020-06-01-9");
    assert!(clamp("2011-02-11", None).unwrap_err().to_string().contains("before the archive's first"));
    assert!(clamp("2020-06-01-10", None).unwrap_err().to_string().contains("in the future"));
}

#[test]
fn a_time_zone_misleads_only_in_the_years_named_by_pacific_time() {
    assert!(HourRange::zone_misleads("2013-05-01T05:00:00Z"));
    assert!(!HourRange::zone_misleads("2013-05-01T05"));
    assert!(!HourRange::zone_misleads("2015-05-01T05:00:00Z"));
}

#[test]
fn consecutive_hours_are_grouped_across_midnight() {
    let hours = ["2016-01-01-22", "2016-01-01-23", "2016-01-02-0", "2016-01-02-2"];
    let spans = HourRange::spans(hours.map(|hour| hour.parse().unwrap()));
    let spans: Vec<_> = spans.iter().map(ToString::to_string).collect();
    assert_eq!(spans, ["2016-01-01-22 to 2016-01-02-0", "2016-01-02-2"]);
}
