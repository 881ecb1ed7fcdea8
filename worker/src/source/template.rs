//! Source templates: paths or URLs with placeholders such as `{date}` and `{hour}`.

use chrono::Datelike;
use ghlake_delta::store::is_url;
use ghlake_proto::Hour;

const PLACEHOLDERS: [&str; 7] = ["{name}", "{date}", "{year}", "{month}", "{day}", "{hour}", "{hh}"];

/// A text with placeholders that gives each hour a different name. It is a whole HTTP URL, or a path relative to a
/// folder or an S3 prefix.
#[derive(Clone)]
pub(super) struct Template(String);

impl Template {
    /// Returns `None` if `text` is not a template.
    pub fn parse(text: &str) -> Result<Option<Template>, String> {
        let has = |placeholder: &str| text.contains(placeholder);
        // A folder can have a brace in its name. In a URL, a brace is taken for a misspelled placeholder.
        let is_template = PLACEHOLDERS.into_iter().any(has) || (has("{") && is_url(text));
        if !is_template {
            return Ok(None);
        }
        let template = Template(text.into());
        let identifies_day = has("{date}") || (has("{year}") && has("{month}") && has("{day}"));
        let identifies_hour = has("{name}") || (identifies_day && (has("{hour}") || has("{hh}")));
        let has_unknown_placeholder = template.fill(Hour::FIRST).contains('{');
        if !identifies_hour || has_unknown_placeholder {
            let known = PLACEHOLDERS.join(" ");
            return Err(format!("a source template must name one file for each hour, with these only: {known}"));
        }
        Ok(Some(template))
    }

    /// For a text that is known to be a valid template.
    pub fn new_unchecked(text: String) -> Template {
        Template(text)
    }

    /// The text with its placeholders.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Replaces the placeholders with their values for `hour`.
    pub fn fill(&self, hour: Hour) -> String {
        let date = hour.date();
        // In the order of `PLACEHOLDERS`.
        let values = [
            hour.to_string(),
            date.to_string(),
            date.year().to_string(),
            format!("{:02}", date.month()),
            format!("{:02}", date.day()),
            hour.number().to_string(),
            format!("{:02}", hour.number()),
        ];
        let mut text = self.0.clone();
        for (placeholder, value) in PLACEHOLDERS.iter().zip(values) {
            text = text.replace(placeholder, &value);
        }
        text
    }

    /// Splits off the leading folders that have no placeholder. Returns them, and the template of the remaining path.
    pub fn split_root(&self) -> (&str, Template) {
        let first_placeholder = PLACEHOLDERS.iter().filter_map(|name| self.0.find(name)).min().unwrap_or_default();
        let root_end = self.0[..first_placeholder].rfind('/').map_or(0, |slash| slash + 1);
        let (root, relative_path) = self.0.split_at(root_end);
        (root, Template(relative_path.into()))
    }
}
