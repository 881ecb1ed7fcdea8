//! Hours as a calendar: a line for each day, or for each month if the range is long.

use std::collections::BTreeMap;

use chrono::Datelike;
use ghlake_table::upkeep::{HourFacts, HourState};

use super::{counted, line, number};
use crate::failure::Result;

const MOST_DAYS: usize = 62;

/// What an hour is drawn as, from the least to the most alarming. A day is drawn as its most alarming hour.
const MARKS: [(char, &str); 7] = [
    ('█', "loaded"),
    ('□', "empty"),
    ('?', "not published yet"),
    ('~', "known outage"),
    ('·', "not loaded"),
    ('x', "missing"),
    ('!', "failed"),
];

fn mark(facts: &HourFacts) -> usize {
    match facts.state {
        HourState::Loaded => 0,
        HourState::Empty => 1,
        HourState::NotPublished => 2,
        HourState::Failed => 6,
        _ if facts.known_outage => 3,
        HourState::NotLoaded => 4,
        HourState::Missing => 5,
    }
}

pub fn print(hours: &[HourFacts]) -> Result {
    if hours.is_empty() {
        return line("No hour is loaded; `ghlake ingest` loads some.");
    }
    let by_day = hours.len() <= 24 * MOST_DAYS;
    let (label, cells, ruler) = match by_day {
        true => ("%Y-%m-%d", 24, "hour        0     6     12    18   23"),
        false => ("%Y-%m", 31, "day      1   5    10   15   20   25   30"),
    };
    let mut lines: BTreeMap<String, (Vec<Option<usize>>, u64)> = BTreeMap::new();
    for facts in hours {
        let (marks, rows) = lines.entry(facts.hour.date().format(label).to_string()).or_insert((vec![None; cells], 0));
        let cell = &mut marks[if by_day { facts.hour.number() } else { facts.hour.date().day0() } as usize];
        *cell = Some(mark(facts)).max(*cell);
        *rows += facts.rows.unwrap_or_default();
    }
    line(ruler)?;
    for (name, (marks, rows)) in lines {
        let marks: String = marks.iter().map(|mark| mark.map_or(' ', |mark| MARKS[mark].0)).collect();
        line(
            format!("{name}  {marks}  {:>18}", if rows > 0 { counted(rows, "row") } else { String::new() }).trim_end(),
        )?;
    }
    let tally = |(at, (symbol, name)): (usize, &(char, &str))| {
        let count = hours.iter().filter(|facts| mark(facts) == at).count() as u64;
        (count > 0).then(|| format!("{symbol} {} {name}", number(count)))
    };
    line("")?;
    line(
        MARKS.iter().enumerate().filter_map(tally).collect::<Vec<_>>().join("   ")
            + "   (hours; --list has the details)",
    )
}
