//! The vocabulary that every part of ghlake shares: hours, ranges of hours, and the messages in [`v1`].
//!
//! A job names an [`HourRange`]. It is split into [`v1::ShardSpec`]s, each of which a worker answers
//! with a [`v1::ShardResult`], and ends as a [`v1::Job`].

mod hour;
mod job;
mod options;
mod range;
mod scan;

pub use hour::{Hour, HourError};
pub use range::HourRange;
pub use scan::{EventKey, RowKey, Scan};

/// The version of the shard protocol and of the workers' stream.
pub const PROTOCOL: u32 = 1;

/// The protobuf messages and gRPC services. With serde they read and write protobuf JSON.
///
/// Messages gain fields in later releases, so build them with `..Default::default()` and match
/// them with `..`.
#[allow(clippy::all, clippy::unwrap_used)]
pub mod v1 {
    include!(concat!(env!("OUT_DIR"), "/ghlake.v1.rs"));
    include!(concat!(env!("OUT_DIR"), "/ghlake.v1.serde.rs"));
}
