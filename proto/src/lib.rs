//! The types that all parts of ghlake share: hours, ranges of hours, scans, and the protobuf messages in [`v1`].
//!
//! A job loads an [`HourRange`]. The range is split into shards, each described by a [`v1::ShardSpec`]. A worker
//! answers each spec with a [`v1::ShardResult`], and a [`v1::Job`] reports the job's progress and outcome. A [`Scan`]
//! describes which rows to read from a table, and the requests in [`tables`] change users' tables.
//!
//! This crate is public: programs that are written against it keep compiling with later releases.

#![warn(missing_docs)]

mod digits;
mod error;
mod hour;
mod job;
mod options;
mod period;
mod range;
mod scan;
pub mod tables;
pub mod v1;

pub use error::HourError;
pub use hour::Hour;
pub use range::HourRange;
pub use scan::{EventKey, RowKey, Scan};

/// The version of the protocol between coordinators and workers. It covers the shard messages and the workers' stream.
pub const PROTOCOL: u32 = 1;

/// The version of the protocol in a shard that has a filter, and in its result. A worker that knows only [`PROTOCOL`]
/// refuses such a shard. Otherwise it would ignore the filter.
pub const FILTERED_PROTOCOL: u32 = 2;
