//! What to read from a table.

use serde::{Deserialize, Serialize};

/// A read of one table. As JSON it is the command of a Flight descriptor.
///
/// A key that the server does not know is an error: ignoring it would give other rows than were asked for.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Scan {
    /// `events` if not given.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub table: Option<String>,
    /// Each is a column (`type`), a field (`repo.name`), all fields (`actor.*`), `*`, or a SQL
    /// expression (`payload->>'action' AS action`). All columns if empty.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub columns: Vec<String>,
    /// Columns and fields to leave out.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub exclude: Vec<String>,
    /// A SQL condition.
    #[serde(rename = "where", skip_serializing_if = "Option::is_none")]
    pub filter: Option<String>,
    /// The first year, month, day or hour of archive files to read.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub from: Option<String>,
    /// The last.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub to: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub limit: Option<u64>,
    /// Read this version of the table, not the newest.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub version: Option<u64>,
    /// Read the version that was the newest at this RFC 3339 time.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub as_of: Option<String>,
    /// Read only the hours that were added or replaced after this version.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub since_version: Option<u64>,
    /// Read only the hours that were added or replaced after this RFC 3339 time.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub since: Option<String>,
    /// Give rows in the order of (`created_at`, `id`), within each shard.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub ordered: bool,
    /// Read only these events.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub keys: Option<Vec<EventKey>>,
    /// Read only these rows.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rows: Option<Vec<RowKey>>,
    /// Split the scan into this many disjoint endpoints of about equal size.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub shards: Option<u32>,
    /// In place of the rows, give a table of what was read and what was skipped.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub explain: bool,
}

/// An event's `created_at`, in RFC 3339, and its `id`, which Timeline events lack. In JSON, a pair.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct EventKey(pub String, pub Option<String>);

/// A row's hour, as `2016-01-01-5`, and its `seq`. In JSON, a pair.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RowKey(pub String, pub i64);
