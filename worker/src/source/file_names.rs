//! The names under which an hour is looked for in a folder or a bucket, if the source is not a template.

use ghlake_proto::Hour;

use crate::source::template::Template;

/// The file extensions, in order of preference. A file's format is detected from its bytes, not from its extension.
pub(super) const EXTENSIONS: [&str; 5] = [".json.gz", ".json.zst", ".json", ".jsonl", ".ndjson"];

/// The paths that [`candidate_stems`] returns, as templates.
const STEM_TEMPLATES: [&str; 4] =
    ["{date}-{hour}", "{date}-{hh}", "{year}/{month}/{day}/{hour}", "{year}/{month}/{day}/{hh}"];

/// The hour's possible paths without an extension, in order of preference. For example: `2016-01-02-5`,
/// `2016-01-02-05`, `2016/01/02/5` and `2016/01/02/05`.
pub(super) fn candidate_stems(hour: Hour) -> Vec<String> {
    let date = hour.date().to_string();
    let number = hour.number();
    let mut stems = Vec::new();
    for prefix in [format!("{date}-"), format!("{}/", date.replace('-', "/"))] {
        stems.push(format!("{prefix}{number}"));
        if number < 10 {
            stems.push(format!("{prefix}0{number}"));
        }
    }
    stems
}

/// A template for each combination of a stem and an extension.
pub(super) fn templates() -> Vec<Template> {
    let mut templates = Vec::new();
    for stem in STEM_TEMPLATES {
        templates.extend(EXTENSIONS.map(|extension| Template::new_unchecked(format!("{stem}{extension}"))));
    }
    templates
}

/// Lists the hour's possible paths for people.
pub(super) fn describe(hour: Hour) -> String {
    let [usual_extension, other_extensions @ ..] = EXTENSIONS;
    let paths: Vec<String> = candidate_stems(hour).iter().map(|stem| format!("{stem}{usual_extension}")).collect();
    format!("{}, and the same with the endings {}", paths.join(", "), other_extensions.join(", "))
}
