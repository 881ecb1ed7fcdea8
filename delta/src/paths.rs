//! The names of a table's log entries and data files.

use object_store::path::Path;
use uuid::{NoContext, Timestamp, Uuid};

/// The folder inside a table that holds its log.
pub const LOG_FOLDER: &str = "_delta_log";

/// The path of a table's log entry, relative to the lake.
pub(crate) fn log_entry(table: &str, version: u64) -> Path {
    format!("{table}/{LOG_FOLDER}/{version:020}.json").into()
}

/// The path of a table's single-file checkpoint, relative to the lake.
pub(crate) fn checkpoint(table: &str, version: u64) -> Path {
    format!("{table}/{LOG_FOLDER}/{version:020}.checkpoint.parquet").into()
}

/// The version in the name of an entry, checkpoint or checksum that lies directly in the table's log folder.
pub(crate) fn version_of_log_file(table: &str, path: &Path) -> Option<u64> {
    let mut parts = path.prefix_match(&format!("{table}/{LOG_FOLDER}").into())?;
    let name = parts.next().filter(|_| parts.next().is_none())?;
    let (digits, _) = name.as_ref().split_once('.')?;
    digits.parse().ok().filter(|_| digits.len() == 20)
}

/// A unique id (UUID version 7) that contains a timestamp and sorts by it.
///
/// Data files are named by such ids, so a commit and a vacuum agree on a file's age even if their clocks differ.
pub fn timestamped_id(timestamp_ms: i64) -> Uuid {
    let ms = timestamp_ms.max(0) as u64;
    Uuid::new_v7(Timestamp::from_unix(NoContext, ms / 1000, (ms % 1000) as u32 * 1_000_000))
}

/// The timestamp inside an id from [`timestamped_id`], or `None` for any other kind of UUID.
pub fn timestamp_of_id(id: Uuid) -> Option<i64> {
    if id.get_version_num() != 7 {
        return None;
    }
    let (seconds, nanos) = id.get_timestamp()?.to_unix();
    Some(seconds as i64 * 1000 + i64::from(nanos / 1_000_000))
}

/// The timestamp in the name of a data file that ghlake wrote.
pub(crate) fn timestamp_of_data_file(path: &Path) -> Option<i64> {
    timestamp_of_id(path.filename()?.strip_suffix(".parquet")?.parse().ok()?)
}
