//! What each command does.

pub mod hours;
pub mod ingest;
pub mod jobs;
pub mod read;
pub mod serve;
pub mod shard;
pub mod upkeep;
pub mod worker;
