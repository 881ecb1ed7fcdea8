//! Timestamps as Delta logs store them: milliseconds since 1970, in UTC.

use chrono::{DateTime, SecondsFormat, Utc};

/// The current time in milliseconds since 1970.
pub fn now_ms() -> i64 {
    Utc::now().timestamp_millis()
}

/// Formats a timestamp as RFC 3339, to the second.
pub fn format_time(timestamp_ms: i64) -> String {
    let time = DateTime::from_timestamp_millis(timestamp_ms).unwrap_or_default();
    time.to_rfc3339_opts(SecondsFormat::Secs, true)
}
