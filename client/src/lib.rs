//! The Rust client of a ghlake server: jobs on a coordinator, and scans and SQL over Arrow Flight.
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

mod connect;
mod error;
mod jobs;
mod read;

pub use connect::{Builder, Client};
pub use error::{Error, ErrorKind};
pub use ghlake_proto::v1::{Job, JobState, Options};
pub use ghlake_proto::{EventKey, Hour, HourRange, RowKey, Scan};
pub use read::{Batches, Plan, Shard};
