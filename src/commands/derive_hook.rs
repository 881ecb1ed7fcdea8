//! Lets a follow job refresh the derived tables after each commit.

use std::sync::Arc;

use ghlake_coordinator::DeriveHook;
use ghlake_query::Engine;

/// The hook that a coordinator calls after a commit. It does what `ghlake derive` does without arguments.
#[cfg(feature = "sql")]
pub fn derive_hook(engine: Arc<Engine>) -> Option<DeriveHook> {
    Some(Box::new(move || {
        let engine = engine.clone();
        Box::pin(async move { crate::commands::derive::refresh_all(&engine).await.map_err(|error| error.to_string()) })
    }))
}

/// A build without SQL cannot derive tables, so it has no hook.
#[cfg(not(feature = "sql"))]
pub fn derive_hook(_engine: Arc<Engine>) -> Option<DeriveHook> {
    None
}
