//! Turns a `ShardSpec` into a `ShardResult`: [`Worker::run`] is the one shard function.
//!
//! An hour's bytes come from a `source`, perhaps as a `download`. As `input` they pass through
//! `inflate` and are cut into `blocks`. Blocks are framed and decoded in parallel (`records`), put in
//! order and cleared of duplicates (`sequence`), encoded in parallel as one Parquet row group each
//! (`encode`), and appended to the hour's file. `pipeline` connects these stages, `hour` retries them,
//! and [`session`] takes shards from a coordinator.
//!
//! This crate is internal to ghlake: its interface may change in any release.

mod decompress;
mod encode;
mod error;
mod parse;
mod pipeline;
mod runtime;
pub mod session;
mod shard;
mod source;

pub use runtime::resources::Settings;
pub use shard::{Progress, Worker};
pub use source::Location;

#[doc(hidden)]
pub use parse::invariants as check;

/// The version of the rules that turn records into rows. Work prepared under another is not reused.
pub const CONVERTER: u32 = 1;
