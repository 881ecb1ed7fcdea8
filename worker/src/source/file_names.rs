//! The names under which an hour is looked for in a folder or a bucket, if the source is not a template.

use ghlake_proto::Hour;

/// The file extensions, in order of preference. A file's format is detected from its bytes, not from its extension.
pub(super) const EXTENSIONS: [&str; 5] = [".json.gz", ".json.zst", ".json", ".jsonl", ".ndjson"];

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
