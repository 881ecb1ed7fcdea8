//! Parses one value of a filter flag, in the forms in which people have them: a name, an id or a GitHub URL.

use ghlake_events::filter::canonical::{KNOWN_TYPES, check_login, check_repo, check_type, known_type};

/// What people call the events whose types are named otherwise.
const TYPE_ALIASES: [(&str, &str); 5] = [
    ("star", "WatchEvent"),
    ("pr", "PullRequestEvent"),
    ("review", "PullRequestReviewEvent"),
    ("commit", "PushEvent"),
    ("wiki", "GollumEvent"),
];
/// A type that is at most this many edits away from a known one is taken for a mistake.
const MAX_TYPO_EDITS: usize = 2;

/// What a flag's values stand for.
#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Type,
    Repo,
    User,
}

#[derive(Debug, PartialEq)]
pub enum Value {
    Name(String),
    Id(i64),
}

impl Kind {
    /// The error says what is wrong with `text`.
    pub fn parse(self, text: &str) -> Result<Value, String> {
        let text = trim(text);
        if self != Kind::Type
            && let Some(id) = parse_id(text)?
        {
            return Ok(Value::Id(id));
        }
        if self == Kind::Repo
            && let Some(["repositories", id]) = github_path(text).as_deref()
            && let Some(id) = parse_id(id)?
        {
            return Ok(Value::Id(id));
        }
        let name = match self {
            Kind::Type => parse_type(text),
            Kind::Repo => parse_repo(text),
            Kind::User => parse_login(text),
        };
        name.map(Value::Name)
    }
}

/// Removes the spaces, invisible characters and quotes around a value.
pub fn trim(text: &str) -> &str {
    text.trim_matches(|character: char| {
        character.is_whitespace() || "\"'“”‘’\u{200b}\u{200e}\u{200f}".contains(character)
    })
}

/// `None` if `text` is not a number. A data frame that has a gap among its ids writes them like `1005.0`.
fn parse_id(text: &str) -> Result<Option<i64>, String> {
    let is_digits = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    let (whole, fraction) = text.split_once('.').unwrap_or((text, "0"));
    if !is_digits(whole) || fraction.parse::<f64>().is_err() {
        return Ok(None);
    }
    match whole.parse() {
        // `1.000` may be a thousand.
        Ok(id @ 1..) if matches!(fraction, "0" | "00") => Ok(Some(id)),
        _ => Err(format!("{text} is not an id, which is a whole number above 0 with all its digits and nothing else")),
    }
}

fn parse_type(text: &str) -> Result<String, String> {
    if known_type(text).is_none()
        && let Some(meant) = nearly_known_type(text)
    {
        return Err(format!("{text:?} is not an event type; did you mean {meant}?"));
    }
    check_type(text).map(|()| text.into())
}

fn nearly_known_type(text: &str) -> Option<&'static str> {
    let letters: String = text.chars().filter(|it| it.is_alphanumeric()).flat_map(char::to_lowercase).collect();
    let singular = letters.trim_end_matches('s');
    let stem = singular.strip_suffix("event").unwrap_or(singular);
    if let Some((_, meant)) = TYPE_ALIASES.into_iter().find(|(alias, _)| *alias == stem) {
        return Some(meant);
    }
    let spellings = [letters.clone(), format!("{stem}event")];
    let edits_to = |known: &str| spellings.iter().map(|it| strsim::osa_distance(it, &known.to_lowercase())).min();
    KNOWN_TYPES.into_iter().min_by_key(|known| edits_to(known)).filter(|known| edits_to(known) <= Some(MAX_TYPO_EDITS))
}

fn parse_repo(text: &str) -> Result<String, String> {
    let name = match github_path(text).as_deref() {
        Some(["orgs" | "users", owner, ..] | [owner]) => format!("{owner}/*"),
        Some(["repos", owner, name, ..] | [owner, name, ..]) => {
            format!("{owner}/{}", name.strip_suffix(".git").unwrap_or(name))
        }
        _ if text.matches('/').count() == 2 => text.trim_end_matches('/').into(),
        _ => text.into(),
    };
    check_repo(&name).map(|()| name)
}

pub fn parse_login(text: &str) -> Result<String, String> {
    let login = match github_path(text).as_deref() {
        Some(["apps", app]) => format!("{app}[bot]"),
        Some(["users", login] | [login]) => login.replace("%5B", "[").replace("%5D", "]"),
        _ => text.strip_prefix('@').unwrap_or(text).into(),
    };
    check_login(&login).map(|()| login)
}

/// The segments of the path, if `text` is a URL of GitHub's site, of its API or for cloning. The scheme is optional.
fn github_path(text: &str) -> Option<Vec<&str>> {
    let address = text.split_once("://").map_or(text, |(_, address)| address);
    let (host, path) = address.strip_prefix("git@").unwrap_or(address).split_once(['/', ':'])?;
    if !["github.com", "www.github.com", "api.github.com"].iter().any(|known| known.eq_ignore_ascii_case(host)) {
        return None;
    }
    let path = path.split(['?', '#']).next()?;
    Some(path.split('/').filter(|segment| !segment.is_empty()).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn assert_name(kind: Kind, texts: &[&str], expected: &str) {
        for text in texts {
            assert_eq!(kind.parse(text), Ok(Value::Name(expected.into())), "{text}");
        }
    }

    #[test]
    fn a_repository_is_found_in_each_form_of_url() {
        let urls = [
            " \"a/b.js\" ",
            "a/b.js/",
            "https://github.com/a/b.js",
            "HTTP://WWW.GitHub.com/a/b.js/tree/main?tab=x#y",
            "github.com/a/b.js/",
            "git@github.com:a/b.js.git",
            "git+ssh://git@github.com/a/b.js.git",
            "https://api.github.com/repos/a/b.js",
        ];
        assert_name(Kind::Repo, &urls, "a/b.js");
        assert_name(Kind::Repo, &["a/*", "https://github.com/a", "https://github.com/orgs/a/repositories"], "a/*");
        for text in ["", "a", "a/", "/b", "a/b/c", "a/b*", "*/*", "a/b c", "https://gitlab.com/a/b", "github.com/"] {
            assert!(Kind::Repo.parse(text).is_err(), "{text}");
        }
    }

    #[test]
    fn digits_are_an_id_unless_they_are_written_as_a_login() {
        for text in ["1005", "1005.0", "'1005'"] {
            assert_eq!(Kind::User.parse(text), Ok(Value::Id(1005)));
        }
        assert_name(Kind::User, &["@1005", "github.com/1005"], "1005");
        assert_name(Kind::User, &["1e5"], "1e5");
        assert_name(Kind::User, &["github.com/apps/x", "https://api.github.com/users/x%5Bbot%5D"], "x[bot]");
        for text in ["0", "1.5", "1.000", "1.23E+08", "99999999999999999999", "github.com/a/b"] {
            assert!(Kind::User.parse(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_type_that_is_nearly_known_is_refused_and_a_new_one_is_not() {
        for text in ["WatchEvnt", "watch", "WtachEvent", "watch_events", "stars", "StarEvent"] {
            assert_eq!(nearly_known_type(text), Some("WatchEvent"), "{text}");
        }
        assert_eq!(nearly_known_type("pull_request"), Some("PullRequestEvent"));
        assert_eq!(nearly_known_type("IssueEvent"), Some("IssuesEvent"));
        assert_name(Kind::Type, &["SponsorshipEvent"], "SponsorshipEvent");
        assert_name(Kind::Type, &["watchevent"], "watchevent");
    }
}
