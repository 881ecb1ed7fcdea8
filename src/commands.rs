//! What each command does.

#[cfg(feature = "sql")]
pub mod build;
pub mod hours;
pub mod ingest;
pub mod jobs;
pub mod read;
pub mod serve;
pub mod shard;
pub mod upkeep;
pub mod worker;

/// What a follow job calls after a commit, if this build can derive.
fn deriver(engine: std::sync::Arc<ghlake_query::Engine>) -> Option<ghlake_coordinator::Derive> {
    #[cfg(feature = "sql")]
    return Some(Box::new(move || Box::pin(build::derive_all(engine.clone()))));
    #[cfg(not(feature = "sql"))]
    {
        drop(engine);
        None
    }
}
