//! Arrow Flight and Flight SQL, on top of the query engine.
//!
//! [`service`] receives every call. It answers the calls for tables and scans itself, and passes the Flight SQL calls
//! on to `sql`, which takes its answers about the catalog from `metadata`.

mod encoding;
#[cfg(feature = "sql")]
mod metadata;
pub mod service;
#[cfg(feature = "sql")]
mod sql;
