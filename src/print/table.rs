//! Rows in aligned columns, printed as they come.

use std::io::{self, Write};

use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

use super::visible;
use crate::failure::Result;

/// The first rows decide the widths. A later cell that is wider pushes its neighbours aside.
const SAMPLE: usize = 1000;
/// A column is not padded beyond this, so that one long cell does not widen every row.
const WIDEST: usize = 60;

pub struct Table<W> {
    out: W,
    right_aligned: Vec<bool>,
    waiting: Vec<Vec<String>>,
    widths: Option<Vec<usize>>,
    /// Whether cells that are too wide are cut.
    cut: bool,
}

impl Table<io::Stdout> {
    /// A name that starts with `>` is that of a right-aligned column.
    pub fn print(header: &[&str], mut rows: impl Iterator<Item = Vec<String>>) -> Result {
        let columns = header.iter().map(|name| (name.trim_start_matches('>').to_owned(), name.starts_with('>')));
        let mut table = Table::new(io::stdout(), columns, false);
        rows.try_for_each(|row| table.push(row))?;
        Ok(table.finish()?)
    }
}

impl<W: Write> Table<W> {
    pub fn new(out: W, columns: impl Iterator<Item = (String, bool)>, cut: bool) -> Table<W> {
        let (names, right_aligned): (Vec<_>, _) =
            columns.map(|(name, right)| (visible(&name).into_owned(), right)).unzip();
        Table { out, right_aligned, waiting: vec![names], widths: None, cut }
    }

    pub fn push(&mut self, row: Vec<String>) -> io::Result<()> {
        let cell = |text: &String| if self.cut { shortened(&visible(text)) } else { visible(text).into_owned() };
        self.waiting.push(row.iter().map(cell).collect());
        if self.widths.is_some() || self.waiting.len() > SAMPLE { self.write_waiting() } else { Ok(()) }
    }

    pub fn finish(mut self) -> io::Result<()> {
        self.write_waiting()?;
        self.out.flush()
    }

    fn write_waiting(&mut self) -> io::Result<()> {
        let widths = self.widths.get_or_insert_with(|| {
            let widest =
                |at: usize| self.waiting.iter().map(|row| row[at].width()).max().unwrap_or_default().min(WIDEST);
            let widths: Vec<usize> = (0..self.right_aligned.len()).map(widest).collect();
            self.waiting.insert(1, widths.iter().map(|width| "-".repeat(*width)).collect());
            widths
        });
        for row in self.waiting.drain(..) {
            let cells = row.iter().zip(&*widths).zip(&self.right_aligned).map(|((cell, width), right)| {
                let padding = " ".repeat(width.saturating_sub(cell.width()));
                if *right { padding + cell } else { cell.clone() + &padding }
            });
            writeln!(self.out, "{}", cells.collect::<Vec<_>>().join("  ").trim_end())?;
        }
        Ok(())
    }
}

fn shortened(text: &str) -> String {
    if text.width() <= WIDEST {
        return text.into();
    }
    let fits = |width: &mut usize, character: char| {
        *width += character.width().unwrap_or_default();
        (*width < WIDEST).then_some(character)
    };
    text.chars().scan(0, fits).chain(['…']).collect()
}
