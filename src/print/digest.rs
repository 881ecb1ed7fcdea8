//! A day's digest as Markdown, in which a stranger's words stay text.

use std::io::{self, Write};

use chrono::NaiveDate;
use ghlake_query::digest::Digest;

use super::{counted, number, visible};

pub fn write(out: &mut impl Write, day: NaiveDate, digest: &Digest) -> io::Result<()> {
    writeln!(out, "# GitHub on {day}\n")?;
    if !digest.absent_hours.is_empty() {
        let hours = digest.absent_hours.iter().map(u32::to_string).collect::<Vec<_>>();
        writeln!(
            out,
            "**The day is incomplete:** the lake lacks {} of its 24 hours ({}).\n",
            hours.len(),
            hours.join(", ")
        )?;
    }
    writeln!(out, "- Events: {}\n- Push events: {}", number(digest.events), number(digest.pushes))?;
    writeln!(out, "- Commit messages: {}", number(digest.messages))?;
    writeln!(out, "- Characters in commit messages: {}\n", number(digest.characters))?;
    if digest.trimmed_pushes > 0 {
        let pushes = counted(digest.trimmed_pushes, "push event");
        let lack =
            if digest.messages == 0 { "There are no commit messages" } else { "Some commit messages are unknown" };
        writeln!(out, "**{lack}:** {pushes} came with trimmed payloads, which list no commits.\n")?;
    }
    writeln!(out, "## {} with listed words", counted(digest.found.len() as u64, "commit"))?;
    for commit in &digest.found {
        let or_unknown = |name: &str| if name.trim().is_empty() { "unknown".into() } else { text(name) };
        let (author, repo) = (or_unknown(&commit.author), or_unknown(&commit.repo));
        writeln!(out, "\n{} UTC, {author} in {repo}:\n", commit.pushed_at.format("%Y-%m-%d %H:%M:%S"))?;
        let mut lines = commit.message.trim().lines().map(text).peekable();
        while let Some(line) = lines.next() {
            // Two spaces keep the line's end.
            let end = if !line.is_empty() && lines.peek().is_some_and(|next| !next.is_empty()) { "  " } else { "" };
            writeln!(out, ">{}{line}{end}", if line.is_empty() { "" } else { " " })?;
        }
    }
    Ok(())
}

/// One line in which nothing is markup: no HTML, link, emphasis, heading, list, table, formula or template.
fn text(line: &str) -> String {
    let line = line.replace('\t', " ");
    let (line, mut text) = (visible(line.trim()), String::new());
    for (at, character) in line.char_indices() {
        let before = &line[..at];
        let is_markup = match character {
            '\\' | '`' | '*' | '_' | '[' | ']' | '#' | '|' | '~' | '$' | '@' => true,
            '-' | '+' | '=' => at == 0,
            '.' | ')' if at > 0 && before.bytes().all(|byte| byte.is_ascii_digit()) => true,
            '.' => before.ends_with("www"),
            ':' => at == 0 || line[at..].starts_with("://"),
            _ => false,
        };
        match character {
            '&' => text += "&amp;",
            '<' => text += "&lt;",
            '>' => text += "&gt;",
            '{' => text += "&#123;",
            _ => text.extend(is_markup.then_some('\\').into_iter().chain([character])),
        }
    }
    text
}
