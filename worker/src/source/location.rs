//! What a user names with `--source`, and how it is shown without its credentials.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use chrono::Datelike;
use ghlake_proto::Hour;
use ghlake_table::store::{folder_of, is_url};
use url::Url;

/// A folder, a base URL, an `s3://` prefix, or a template of any of them. It displays without credentials.
#[derive(Clone)]
pub struct Location {
    /// With credentials, and with a folder's path made absolute.
    full: String,
    shown: String,
    place: Place,
    template: Option<Template>,
}

/// For a template: the part before its first placeholder's folder.
#[derive(Clone)]
pub(super) enum Place {
    Folder(PathBuf),
    Http,
    S3(String),
}

/// A path below a [`Place`], or a whole HTTP URL, with placeholders.
#[derive(Clone)]
pub(super) struct Template(String);

const PLACEHOLDERS: [&str; 7] = ["{name}", "{date}", "{year}", "{month}", "{day}", "{hour}", "{hh}"];

impl Template {
    /// `None` if `text` has no placeholder.
    fn parse(text: &str) -> Result<Option<Template>, String> {
        let has = |name: &str| text.contains(name);
        let template = Template(text.into());
        if !PLACEHOLDERS.into_iter().any(has) && (!has("{") || !is_url(text)) {
            return Ok(None);
        }
        let day = has("{date}") || has("{year}") && has("{month}") && has("{day}");
        let names_hour = has("{name}") || day && (has("{hour}") || has("{hh}"));
        if !names_hour || template.fill(Hour::FIRST).contains('{') {
            let known = PLACEHOLDERS.join(" ");
            return Err(format!("a source template must name one file for each hour, with these only: {known}"));
        }
        Ok(Some(template))
    }

    pub fn fill(&self, hour: Hour) -> String {
        let (date, number) = (hour.date(), hour.number());
        let two = |number: u32| format!("{number:02}");
        let values = [
            hour.to_string(),
            date.to_string(),
            date.year().to_string(),
            two(date.month()),
            two(date.day()),
            number.to_string(),
            two(number),
        ];
        PLACEHOLDERS.iter().zip(values).fold(self.0.clone(), |text, (name, value)| text.replace(name, &value))
    }

    /// The fixed folder at the front, and the template of what lies below it.
    fn split(&self) -> (&str, Template) {
        let first = PLACEHOLDERS.iter().filter_map(|name| self.0.find(name)).min().unwrap_or_default();
        let cut = self.0[..first].rfind('/').map_or(0, |slash| slash + 1);
        (&self.0[..cut], Template(self.0[cut..].into()))
    }
}

impl FromStr for Location {
    type Err = String;

    fn from_str(text: &str) -> Result<Location, String> {
        let template = Template::parse(text)?;
        if ["http://", "https://"].iter().any(|scheme| text.to_ascii_lowercase().starts_with(scheme)) {
            let sample = template.as_ref().map_or(text.into(), |template| template.fill(Hour::FIRST));
            let url = Url::parse(&sample).map_err(|error| format!("the source is not a valid URL: {error}"))?;
            // An `@` after the host is most likely the end of a password with a `/`, `?` or `#` in it.
            if url.username().is_empty() && url.password().is_none() && url.port().is_some() && text.contains('@') {
                return Err("the source URL is ambiguous: percent-encode the / ? # and @ in it".into());
            }
            return Ok(Location { full: text.into(), shown: without_credentials(text), place: Place::Http, template });
        }
        let (root, below) = template.as_ref().map(Template::split).unzip();
        let root = root.map_or(text, |root| if root.is_empty() { "." } else { root });
        let (place, root) = match folder_of(root) {
            Some(Ok(folder)) => (Place::Folder(folder.clone()), folder.components().as_path().display().to_string()),
            Some(Err(error)) => return Err(format!("the source {text:?} is no folder: {error}")),
            None if root.starts_with("s3://") => {
                ghlake_table::store::open_s3(root, 0).map_err(|error| error.to_string())?;
                (Place::S3(root.into()), root.trim_end_matches('/').to_owned())
            }
            None => return Err("a source is a folder, or starts with http://, https:// or s3://".into()),
        };
        let full = below.as_ref().map_or(root.clone(), |below| format!("{root}/{}", below.0));
        Ok(Location { shown: full.clone(), full, place, template: below })
    }
}

/// A secret may be the user, the password or anything in the query.
fn without_credentials(url: &str) -> String {
    let url = url.split(['?', '#']).next().unwrap_or_default().trim_end_matches('/');
    let (scheme, rest) = url.split_once("://").unwrap_or_default();
    let host = rest.split('/').next().and_then(|authority| authority.rfind('@')).map_or(0, |at| at + 1);
    format!("{scheme}://{}", &rest[host..])
}

impl Location {
    /// The text that workers need. It must not reach a log, a report or the lake.
    pub fn with_credentials(&self) -> &str {
        &self.full
    }

    /// Says so if it names a folder that this machine does not have.
    pub fn check_folder(&self) -> Result<(), String> {
        match &self.place {
            Place::Folder(folder) => super::folder::check(folder),
            _ => Ok(()),
        }
    }

    pub(super) fn place(&self) -> &Place {
        &self.place
    }

    pub(super) fn template(&self) -> Option<&Template> {
        self.template.as_ref()
    }

    pub(super) fn url_of(&self, hour: Hour) -> Result<Url, url::ParseError> {
        if let Some(template) = &self.template {
            return Url::parse(&template.fill(hour));
        }
        let mut url = Url::parse(&self.full)?;
        url.set_path(&format!("{}/{hour}.json.gz", url.path().trim_end_matches('/')));
        Ok(url)
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.shown)
    }
}

impl fmt::Debug for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.shown)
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
