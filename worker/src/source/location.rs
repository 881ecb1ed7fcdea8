//! Parses the value of `--source`, and displays it without its credentials.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use ghlake_delta::store::local_folder;
use ghlake_proto::Hour;
use url::Url;

use crate::source::template::Template;
use crate::source::{file_names, folder};

/// Where archive files are read from: a folder, a base URL, an `s3://` prefix, or a template of any of these. `Display`
/// and `Debug` leave out the credentials.
#[derive(Clone)]
pub struct Location {
    /// The whole text, in which a folder's path has been made absolute.
    with_credentials: String,
    without_credentials: String,
    kind: SourceKind,
    template: Option<Template>,
}

/// The kind of a source, and its root. The root of a template is its leading folders that have no placeholder.
#[derive(Clone)]
pub(super) enum SourceKind {
    Folder(PathBuf),
    Http,
    S3(String),
}

impl FromStr for Location {
    type Err = String;

    fn from_str(text: &str) -> Result<Location, String> {
        let template = Template::parse(text)?;
        let lowercase = text.to_ascii_lowercase();
        if lowercase.starts_with("http://") || lowercase.starts_with("https://") {
            parse_http(text, template)
        } else {
            parse_folder_or_s3(text, template)
        }
    }
}

fn parse_http(text: &str, template: Option<Template>) -> Result<Location, String> {
    let example = match &template {
        Some(template) => template.fill(Hour::FIRST),
        None => text.to_owned(),
    };
    let url = Url::parse(&example).map_err(|error| format!("the source is not a valid URL: {error}"))?;
    // An `@` after the host is most likely the end of a password that has a `/`, `?` or `#` in it. The user and the
    // start of the password have then been taken for a host and a port.
    if url.username().is_empty() && url.password().is_none() && url.port().is_some() && text.contains('@') {
        return Err("the source URL is ambiguous: percent-encode the / ? # and @ in it".into());
    }
    Ok(Location {
        with_credentials: text.into(),
        without_credentials: strip_credentials(text),
        kind: SourceKind::Http,
        template,
    })
}

fn parse_folder_or_s3(text: &str, template: Option<Template>) -> Result<Location, String> {
    let (root, relative_template) = match template.as_ref().map(Template::split_root) {
        Some(("", relative)) => (".", Some(relative)),
        Some((root, relative)) => (root, Some(relative)),
        None => (text, None),
    };
    let (kind, mut normalized) = match local_folder(root) {
        Some(Ok(folder)) => (SourceKind::Folder(folder.clone()), folder.components().as_path().display().to_string()),
        Some(Err(error)) => return Err(format!("the source {text:?} is not a folder: {error}")),
        None if root.starts_with("s3://") => {
            // This only validates the URL and the S3 settings. It makes no request.
            ghlake_delta::store::open_s3(root, 0).map_err(|error| error.to_string())?;
            (SourceKind::S3(root.into()), root.trim_end_matches('/').to_owned())
        }
        None => return Err("a source is a folder, or starts with http://, https:// or s3://".into()),
    };
    if let Some(relative) = &relative_template {
        normalized = format!("{normalized}/{}", relative.as_str());
    }
    Ok(Location {
        with_credentials: normalized.clone(),
        without_credentials: normalized,
        kind,
        template: relative_template,
    })
}

/// Removes the user, the password, the query and the fragment from `url`, because any of them can be a secret.
fn strip_credentials(url: &str) -> String {
    let without_query = url.split(['?', '#']).next().unwrap_or_default().trim_end_matches('/');
    let (scheme, rest) = without_query.split_once("://").unwrap_or_default();
    let authority = rest.split('/').next().unwrap_or_default();
    let host_start = authority.rfind('@').map_or(0, |at_sign| at_sign + 1);
    format!("{scheme}://{}", &rest[host_start..])
}

impl Location {
    /// The whole text, which workers need to reach the source. It must not appear in a log, a report or the lake.
    pub fn with_credentials(&self) -> &str {
        &self.with_credentials
    }

    /// Fails if the location is a folder that cannot be read on this machine. Other kinds of location always pass.
    pub fn check_folder(&self) -> Result<(), String> {
        match &self.kind {
            SourceKind::Folder(root) => folder::check_readable(root),
            SourceKind::Http | SourceKind::S3(_) => Ok(()),
        }
    }

    /// Tells a user who expected files here which names are looked for, with `hour` as the example.
    pub fn describe_file_naming(&self, hour: Hour) -> String {
        let names = match (&self.template, &self.kind) {
            (Some(template), SourceKind::Http) => strip_credentials(&template.fill(hour)),
            (Some(template), _) => template.fill(hour),
            (None, SourceKind::Http) => format!("{hour}.json.gz"),
            (None, _) => file_names::describe(hour),
        };
        let advice = match &self.template {
            Some(_) => "Check the template in --source".to_owned(),
            None => format!("For other names, give --source a template, such as '{self}/events_{{date}}_{{hh}}.json'"),
        };
        format!("ghlake looked for names like {names}. {advice}")
    }

    pub(super) fn kind(&self) -> &SourceKind {
        &self.kind
    }

    pub(super) fn template(&self) -> Option<&Template> {
        self.template.as_ref()
    }

    /// The URL of the hour's file on an HTTP source, with credentials.
    pub(super) fn url_of(&self, hour: Hour) -> Result<Url, url::ParseError> {
        if let Some(template) = &self.template {
            return Url::parse(&template.fill(hour));
        }
        let mut url = Url::parse(&self.with_credentials)?;
        url.set_path(&format!("{}/{hour}.json.gz", url.path().trim_end_matches('/')));
        Ok(url)
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.without_credentials)
    }
}

impl fmt::Debug for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.without_credentials)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn url(source: &str) -> String {
        source.parse::<Location>().unwrap().url_of("2016-01-02-5".parse().unwrap()).unwrap().into()
    }

    #[test]
    fn a_base_url_keeps_its_path_and_query() {
        assert_eq!(url("https://host"), "https://host/2016-01-02-5.json.gz");
        assert_eq!(url("https://host/a/b/?sig=1"), "https://host/a/b/2016-01-02-5.json.gz?sig=1");
    }

    #[test]
    fn a_template_is_filled_in() {
        assert_eq!(url("http://host/{year}/{month}/{day}/{hh}-{hour}"), "http://host/2016/01/02/05-5");
        assert_eq!(url("http://host/get?day={date}&file={name}"), "http://host/get?day=2016-01-02&file=2016-01-02-5");
    }

    #[test]
    fn a_template_that_gives_two_hours_one_file_is_refused() {
        for source in
            ["http://host/{date}.gz", "/data/{month}/{day}/{hour}", "http://host/{name}/{minute}", "http://h/{x}"]
        {
            assert!(source.parse::<Location>().unwrap_err().contains("one file for each hour"), "{source}");
        }
    }

    #[test]
    fn credentials_are_never_shown() {
        for source in [
            "https://me:secret@host/a",
            "https://secret@host/a/",
            "https://me:se@secret@host/a?token=secret",
            "https://me:1/secret@host/a",
            "https://me:se/secret@host/a",
            "s3://me:secret@bucket/a",
            "ftp://me:secret@host/a",
        ] {
            match source.parse::<Location>() {
                Ok(location) => assert_eq!(format!("{location} {location:?}"), "https://host/a https://host/a"),
                Err(error) => assert!(!error.contains("secret"), "{error}"),
            }
        }
    }
}
