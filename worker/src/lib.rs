//! Converts archive hours to Parquet files. [`Worker::run`] takes a `ShardSpec` and returns a `ShardResult`, and every
//! way of running ghlake goes through it.
//!
//! The data of an hour passes through four stages, each in a module of its own:
//!
//! 1. `source` finds the hour's file in a folder, on an HTTP server or in S3, and delivers its bytes.
//! 2. `decompress` turns the bytes into UTF-8 text and cuts the text into blocks.
//! 3. `parse` turns blocks into rows in parallel, then numbers the rows and drops duplicates.
//! 4. `encode` turns the rows of each block into one Parquet row group, in parallel.
//!
//! `pipeline` connects the stages, writes their output to the lake, and retries an hour that fails. `runtime` has the
//! threads and the memory that all hours share. [`session`] takes shards from a coordinator.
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

#[doc(hidden)]
pub use parse::invariants;
pub use pipeline::hour::CONVERTER;
pub use runtime::progress::Progress;
pub use runtime::settings::Settings;
pub use shard::Worker;
pub use source::listing::{ListingError, list_hours};
pub use source::location::Location;
