//! One day in numbers, and those of its commit messages that contain listed words.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use arrow::array::{Array, AsArray, RecordBatch};
use arrow::datatypes::Int64Type;
use chrono::{DateTime, NaiveDate, Utc};
use futures::TryStreamExt;
use ghlake_table::Snapshot;
use ghlake_table::schema::EVENTS;
use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::is_combining_mark;

use crate::engine::Engine;
use crate::error::Result;
use crate::sql::Statement;

/// Finds whole words, in any case.
pub struct Words {
    words: HashSet<String>,
    lengths: BTreeSet<usize>,
}

impl Words {
    /// Words stand between white space, commas or semicolons. A phrase stands in double quotes. A line that starts
    /// with `#` and has a space is a comment.
    pub fn parse(list: &str) -> Words {
        let is_comment = |line: &str| line.starts_with('#') && line.contains(' ') || line.starts_with("sep=");
        let mut quoted = false;
        let separator = move |it: char| {
            quoted ^= it == '"';
            ",;\u{200b}".contains(it) || it.is_whitespace() && !(quoted && it == ' ')
        };
        let lines = list.lines().map(str::trim).filter(|line| !is_comment(line));
        let words = lines.flat_map(|line| line.split(separator));
        let words = words.map(|word| fold(word.trim_matches(['"', '\'', '“', '”', '‘', '’']).trim()));
        let words: HashSet<String> =
            words.filter(|word| word.contains(|it: char| !it.is_ascii_punctuation())).collect();
        Words { lengths: words.iter().map(String::len).collect(), words }
    }

    pub fn is_empty(&self) -> bool {
        self.words.is_empty()
    }

    /// At how many places in `text` one of the words stands.
    fn count(&self, text: &str) -> usize {
        let text = fold(text);
        // Thai, Japanese and Chinese have no spaces between words, so any place in them is a boundary.
        let unspaced = |it: char| matches!(it, '\u{e00}'..='\u{eff}' | '\u{3040}'..='\u{9fff}');
        let in_word = |it: char| (it.is_alphanumeric() || it == '_' || is_combining_mark(it)) && !unspaced(it);
        let stands_at = |start: usize| {
            self.lengths.iter().any(|length| {
                let listed = text.get(start..start + length).is_some_and(|word| self.words.contains(word));
                listed && !text[start + length..].starts_with(in_word)
            })
        };
        text.char_indices().filter(|(at, _)| !text[..*at].ends_with(in_word) && stands_at(*at)).count()
    }
}

/// One spelling for what differs only in case, or in how accents and apostrophes are encoded.
fn fold(text: &str) -> String {
    let lower = |it: char| if it == '’' { '\'' } else { it }.to_uppercase().flat_map(char::to_lowercase);
    if text.is_ascii() { text.to_ascii_lowercase() } else { text.chars().flat_map(lower).nfc().collect() }
}

pub struct Wanted {
    pub words: Words,
    pub min_matches: usize,
    /// In code points.
    pub min_length: usize,
}

/// Of the 24 archive files that are named for the day.
#[derive(Default)]
pub struct Digest {
    /// The hours, 0 to 23, that the table lacks.
    pub absent_hours: Vec<u32>,
    pub events: u64,
    pub pushes: u64,
    /// Pushes that say nothing of their commits.
    pub trimmed_pushes: u64,
    pub messages: u64,
    pub characters: u64,
    /// In time order, each commit once.
    pub found: Vec<Commit>,
}

pub struct Commit {
    pub pushed_at: DateTime<Utc>,
    /// Where it is in the archive, which orders the commits of one second.
    place: [i64; 3],
    pub sha: String,
    pub author: String,
    pub repo: String,
    pub message: String,
}

impl Engine {
    pub async fn digest(self: &Arc<Self>, day: NaiveDate, wanted: &Wanted) -> Result<Digest> {
        let snapshot = Snapshot::events(&self.tables.lake).await?;
        let loaded: Vec<_> = snapshot.hours(false).await?.into_keys().filter(|hour| hour.date() == day).collect();
        let absent_hours = (0..24).filter(|number| loaded.iter().all(|hour| hour.number() != *number)).collect();
        let mut digest = Digest { absent_hours, ..Default::default() };
        let select = |sql: &str| {
            let statement = Statement::new(format!("{sql} archive_date = DATE '{day}'"));
            self.execute(statement.at(EVENTS, snapshot.version()))
        };

        let mut counts = select(
            "SELECT count(*), count(*) FILTER (WHERE type = 'PushEvent'),
                    count(*) FILTER (WHERE type = 'PushEvent' AND NOT json_contains(payload, 'size')
                                     AND NOT json_contains(payload, 'commits') AND NOT json_contains(payload, 'shas'))
             FROM events WHERE",
        )
        .await?;
        while let Some(batch) = counts.stream.try_next().await? {
            let sum =
                |column: usize| batch.column(column).as_primitive::<Int64Type>().iter().flatten().sum::<i64>() as u64;
            digest.events += sum(0);
            digest.pushes += sum(1);
            digest.trimmed_pushes += sum(2);
        }

        let mut commits = select(
            "SELECT message, sha, coalesce(nullif(author_name, ''), user_login), repo_name,
                    to_unixtime(created_at), CAST(archive_hour AS BIGINT), seq, position
             FROM commits WHERE message IS NOT NULL AND",
        )
        .await?;
        while let Some(batch) = commits.stream.try_next().await? {
            digest.add(&batch, wanted);
        }
        let mut seen = HashSet::new();
        digest.found.sort_by_key(|commit| (commit.pushed_at, commit.place));
        digest.found.retain(|commit| commit.sha.is_empty() || seen.insert(commit.sha.clone()));
        Ok(digest)
    }
}

impl Digest {
    fn add(&mut self, commits: &RecordBatch, wanted: &Wanted) {
        for row in 0..commits.num_rows() {
            let text = |column: usize| {
                let texts = commits.column(column).as_string::<i32>();
                if texts.is_valid(row) { texts.value(row) } else { "" }
            };
            let number = |column: usize| commits.column(column).as_primitive::<Int64Type>().value(row);
            let length = text(0).chars().count();
            self.messages += 1;
            self.characters += length as u64;
            if length >= wanted.min_length && wanted.words.count(text(0)) >= wanted.min_matches {
                let [message, sha, author, repo] = [0, 1, 2, 3].map(|column| text(column).to_owned());
                let pushed_at = DateTime::from_timestamp(number(4), 0).unwrap_or_default();
                self.found.push(Commit { pushed_at, place: [5, 6, 7].map(number), sha, author, repo, message });
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Words;

    #[test]
    fn only_whole_words_count_in_any_case_and_spelling() {
        let words = Words::parse("#a comment\nstanbul 错误 \"oh no\" fix;\"C++\",cafe\u{301}\tdon’t  STRASSE,,");
        for (text, count) in [
            ("Fix: FIX the (fix)", 3),
            ("prefix fixes fix_it fixé a comment", 0),
            ("c++ and C+", 1),
            ("CAFÉ, not cafe", 1),
            ("Don't", 1),
            ("Straße", 1),
            ("İstanbul: oh well, no way", 0),
            ("Oh no, 修复错误了", 2),
        ] {
            assert_eq!(words.count(text), count, "{text}");
        }
    }
}
