//! The lake: its schema, paths and stores, snapshots of its tables, and the commit.
//!
//! A worker writes an hour's files under a name from [`layout`] and stores its result through
//! [`results`]. [`commit::commit`] makes a job's results visible in one log entry, and readers take a
//! [`Snapshot`]. The [`journal`] remembers jobs; [`upkeep`] looks after all of it.
//!
//! This crate is internal to ghlake: its interface may change in any release.

pub mod commit;
mod crash;
pub mod derived;
mod error;
pub mod journal;
mod lake;
pub mod layout;
pub mod log;
pub mod results;
pub mod schema;
mod snapshot;
pub mod stats;
pub mod store;
pub mod upkeep;

pub use crash::crash_point;
pub use error::{Error, Result, causes};
pub use lake::Lake;
pub use snapshot::{LiveFile, Snapshot};

/// The version of the lake's own records: its marker, stored results and journal.
const FORMAT: u32 = 1;

/// Requests in flight when many small objects are read.
const FAN_OUT: usize = 32;

/// Milliseconds since 1970, the unit of every time in the lake.
pub fn now_ms() -> i64 {
    chrono::Utc::now().timestamp_millis()
}

/// A time of the lake as people read it.
pub fn spell_time(ms: i64) -> String {
    let time = chrono::DateTime::from_timestamp_millis(ms).unwrap_or_default();
    time.to_rfc3339_opts(chrono::SecondsFormat::Secs, true)
}
