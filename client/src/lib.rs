//! The Rust client of a ghlake server. It runs jobs on a coordinator, and reads and writes tables over Arrow Flight.
//!
//! Start with [`Client::builder`]. This example loads one day, and reads two columns of the resulting table:
//!
//! ```no_run
//! use futures::TryStreamExt;
//! use ghlake_client::{Client, HourRange, Options, Scan};
//!
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! let client = Client::builder("http://127.0.0.1:7070").connect().await?;
//! let job = client.submit(HourRange::parse("2016-01-01", None)?, Options::default()).await?;
//! let job = client.wait(&job.id).await?;
//!
//! let mut scan = Scan::default();
//! scan.version = job.version;
//! scan.columns = vec!["type".into(), "repo.name".into()];
//! let batches: Vec<_> = client.scan(&scan).await?.try_collect().await?;
//! # Ok(())
//! # }
//! ```
//!
//! The types of `ghlake-proto` and `arrow` that appear in the client's signatures are re-exported here.
//!
//! This crate is public: programs that are written against it keep compiling with later releases.

#![warn(missing_docs)]

mod builder;
mod client;
mod error;
mod jobs;
mod read;
mod tables;
mod transport;
mod watch;

pub use arrow::array::RecordBatch;
pub use arrow::datatypes::SchemaRef;
pub use builder::Builder;
pub use client::Client;
pub use error::{Error, ErrorKind};
pub use ghlake_proto::tables::{TableInfo, Write, WriteResult};
pub use ghlake_proto::v1::{
    Counts, Failure, Filter, FilterSummary, Follow, Job, JobState, Options, Progress, Span, TypeMismatch,
};
pub use ghlake_proto::{EventKey, Hour, HourError, HourRange, RowKey, Scan};
pub use read::{Batches, Plan, Shard};
