//! Reads the lake: scans, SQL, and both over Arrow Flight.
//!
//! Every read pins a `table` version and cuts its files into pieces, which `read` turns into batches. A
//! `scan` of whole columns needs no more than that. Filters, expressions and statements go through `sql`,
//! the only user of DataFusion, which reads the same pieces. The [`Engine`] runs all of it on threads of
//! its own and within its [`Limits`], and [`Flight`] serves it. `derive`, `export` and `digest` build on statements.
//!
//! This crate is internal to ghlake: its interface may change in any release.

#[cfg(feature = "sql")]
pub mod derive;
#[cfg(feature = "sql")]
pub mod digest;
mod engine;
mod error;
#[cfg(feature = "sql")]
pub mod export;
mod flight;
mod read;
mod scan;
#[cfg(feature = "sql")]
mod sql;
mod table;

pub use engine::{Batches, Engine, Limits};
pub use error::Error;
pub use flight::Flight;
pub use scan::{Planned, Ticket};
