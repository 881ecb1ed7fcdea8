//! Turns streams of rows into data files, in bounded memory.
//!
//! A `layout` says how a table's files are arranged. The `output` encodes batches as files. `stream` cuts a stream into
//! such batches, and sorts them if the table has a key.

pub mod layout;
pub mod output;
pub mod stream;
