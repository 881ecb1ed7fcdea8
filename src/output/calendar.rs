//! Draws the state of a range of hours as a calendar: one line for each day, or for each month if the range is long.

use std::collections::BTreeMap;

use chrono::Datelike;
use ghlake_events::coverage::{HourCoverage, HourState};

use crate::error::Result;
use crate::output::stdout::print_line;
use crate::output::text::{format_count, format_number};

/// A longer range is drawn with one line for each month.
const MAX_DAY_LINES: usize = 62;

/// How an hour is drawn, ordered from the least to the most serious. A whole day gets the mark of its most serious
/// hour.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Mark {
    Loaded,
    Thin,
    Empty,
    NotPublished,
    KnownOutage,
    NotLoaded,
    Missing,
    Failed,
}

impl Mark {
    fn for_hour(hour: &HourCoverage) -> Mark {
        match hour.state {
            HourState::Loaded if hour.thin => Mark::Thin,
            HourState::Loaded => Mark::Loaded,
            HourState::Empty => Mark::Empty,
            HourState::NotPublished => Mark::NotPublished,
            HourState::Failed => Mark::Failed,
            HourState::NotLoaded | HourState::Missing if hour.known_outage => Mark::KnownOutage,
            HourState::NotLoaded => Mark::NotLoaded,
            HourState::Missing => Mark::Missing,
        }
    }

    fn symbol_and_label(self) -> (char, &'static str) {
        match self {
            Mark::Loaded => ('█', "loaded"),
            Mark::Thin => ('▂', "thin"),
            Mark::Empty => ('□', "empty"),
            Mark::NotPublished => ('?', "not published yet"),
            Mark::KnownOutage => ('~', "known outage"),
            Mark::NotLoaded => ('·', "not loaded"),
            Mark::Missing => ('x', "missing"),
            Mark::Failed => ('!', "failed"),
        }
    }
}

/// What the lines and cells of a calendar stand for.
struct Layout {
    header: &'static str,
    /// The date format of a line's label.
    label_format: &'static str,
    cells_per_line: usize,
    cell_index: fn(&HourCoverage) -> usize,
}

const LINE_PER_DAY: Layout = Layout {
    header: "hour        0     6     12    18   23",
    label_format: "%Y-%m-%d",
    cells_per_line: 24,
    cell_index: |coverage| coverage.hour.number() as usize,
};

const LINE_PER_MONTH: Layout = Layout {
    header: "day      1   5    10   15   20   25   30",
    label_format: "%Y-%m",
    cells_per_line: 31,
    cell_index: |coverage| coverage.hour.date().day0() as usize,
};

struct Line {
    /// `None` is a cell outside the range.
    cells: Vec<Option<Mark>>,
    rows: u64,
}

/// Prints the calendar and its legend.
pub fn print_calendar(hours: &[HourCoverage]) -> Result {
    if hours.is_empty() {
        return print_line("No hour is loaded; `ghlake ingest` loads some.");
    }
    let layout = if hours.len() <= 24 * MAX_DAY_LINES { LINE_PER_DAY } else { LINE_PER_MONTH };
    print_line(layout.header)?;
    for (label, line) in group_into_lines(hours, &layout) {
        let symbols: String =
            line.cells.iter().map(|cell| cell.map_or(' ', |mark| mark.symbol_and_label().0)).collect();
        let rows = if line.rows > 0 { format_count(line.rows, "row") } else { String::new() };
        print_line(format!("{label}  {symbols}  {rows:>18}").trim_end())?;
    }
    print_line("")?;
    print_line(legend(hours))
}

/// The lines of the calendar, by their labels.
fn group_into_lines(hours: &[HourCoverage], layout: &Layout) -> BTreeMap<String, Line> {
    let mut lines = BTreeMap::new();
    for coverage in hours {
        let label = coverage.hour.date().format(layout.label_format).to_string();
        let line = lines.entry(label).or_insert_with(|| Line { cells: vec![None; layout.cells_per_line], rows: 0 });
        let cell = &mut line.cells[(layout.cell_index)(coverage)];
        *cell = Some(Mark::for_hour(coverage)).max(*cell);
        line.rows += coverage.rows.unwrap_or_default();
    }
    lines
}

/// Explains each mark that occurs, and says how many hours have it.
fn legend(hours: &[HourCoverage]) -> String {
    let mut counts: BTreeMap<Mark, u64> = BTreeMap::new();
    for hour in hours {
        *counts.entry(Mark::for_hour(hour)).or_default() += 1;
    }
    let mut legend = String::new();
    for (mark, count) in counts {
        let (symbol, label) = mark.symbol_and_label();
        legend += &format!("{symbol} {} {label}   ", format_number(count));
    }
    legend + "(hours; --list has the details)"
}
