//! The index: a Delta table with the rows of the views' source, in large files that are sorted for the usual questions.
//!
//! The index can only change the time of an answer. Each of its files has a `manifest`, which lists its hours and the
//! files of the events table that they were made from. Data files never change, so an hour of an index file is right
//! for every version of the events table that has the same files in that hour, whatever else has happened to either
//! table. `matching` finds those hours, and the record in `completeness` spares that work when all of them match.
//!
//! An `IndexFile` is read one `column` of one row group at a time, through the `cache`. This module knows how the index
//! is stored. The `derive` crate writes it, and `sql::index` uses it in queries.

#[cfg(feature = "sql")]
pub(crate) mod cache;
#[cfg(feature = "sql")]
pub(crate) mod column;
#[cfg(feature = "sql")]
pub mod completeness;
#[cfg(feature = "sql")]
pub mod file;
#[cfg(feature = "sql")]
pub mod hour_set;
#[cfg(feature = "sql")]
pub mod manifest;
#[cfg(feature = "sql")]
pub mod matching;
#[cfg(feature = "sql")]
pub(crate) mod selection;
pub mod table;
