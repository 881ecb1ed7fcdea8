//! The second stage: turns a file's bytes into UTF-8 text, and cuts the text into blocks that can be parsed in
//! parallel.
//!
//! `blocks` drives the stage. It decompresses a small gzip file in one call (`gzip`), and any other file as a `stream`,
//! which detects gzip, zstd and `utf16` from the first bytes.

pub(crate) mod blocks;
mod gzip;
mod stream;
mod utf16;
