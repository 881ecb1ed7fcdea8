//! Scans: reads of one table that can be divided into shards.
//!
//! The `scanner` pins a scan to a version of its table and gives a `ticket` for each shard. Any process can then read
//! any ticket. Both steps start by `file_selection`, which leaves out the files that the scan cannot need.

mod file_selection;
mod scanner;
mod ticket;

pub(crate) use scanner::Scanner;
pub use ticket::{ScanPlan, Ticket};
