//! `ghlake digest`: prints a Markdown report on one day.

use std::io::{self, BufWriter, Write};
use std::path::PathBuf;

use chrono::{NaiveDate, Utc};
use clap::Args;
use ghlake_derive::{MessageFilter, WordList};
use ghlake_proto::HourRange;

use crate::args::lake::LakeArgs;
use crate::args::query_limits::QueryLimitArgs;
use crate::args::values::parse_count;
use crate::error::{CommandError, Result};
use crate::input;
use crate::output::digest::write_markdown;

/// The arguments of `ghlake digest`.
#[derive(Args)]
pub struct DigestCommand {
    /// The day whose archive files to report on, like 2016-01-01
    day: String,
    /// A file with the words to look for, separated by white space, commas or semicolons
    #[arg(long, value_name = "FILE")]
    words: PathBuf,
    /// Show a commit message only if the words occur in it at least this many times in total
    #[arg(long, value_name = "N", default_value = "1", value_parser = parse_count)]
    min_matches: usize,
    /// Show a commit message only if it has at least this many characters
    #[arg(long, value_name = "N", default_value = "0")]
    min_length: usize,
    #[command(flatten)]
    lake: LakeArgs,
    #[command(flatten)]
    limits: QueryLimitArgs,
}

impl DigestCommand {
    /// Computes the digest and prints it.
    pub async fn run(self) -> Result {
        let day = parse_day(&self.day)?;
        let words = WordList::parse(&input::read_text(&self.words)?);
        if words.is_empty() {
            return Err(CommandError::usage(format!("{} lists no words", self.words.display())));
        }
        let filter = MessageFilter { words, min_matches: self.min_matches, min_length: self.min_length };
        let engine = self.limits.local_engine(self.lake.open()?);
        let digest = ghlake_derive::digest(&engine, day, &filter).await?;
        let mut out = BufWriter::new(io::stdout());
        write_markdown(&mut out, day, &digest)?;
        Ok(out.flush()?)
    }
}

/// Parses a day, of which the archive must cover at least one hour.
fn parse_day(text: &str) -> Result<NaiveDate> {
    let range = HourRange::parse(text, None)?;
    range.within_archive(Utc::now())?;
    if range.count() != 24 {
        return Err(CommandError::usage(format!("{text:?} is not a day like 2016-01-01")));
    }
    Ok(range.first().date())
}
