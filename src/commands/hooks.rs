//! Lets a coordinator update the index and the derived tables after a commit.

use std::sync::Arc;

use ghlake_coordinator::CommitHooks;
use ghlake_query::Engine;

/// Hooks that do what `ghlake index` and `ghlake derive` do, on the threads of `engine` and within its memory limit.
#[cfg(feature = "sql")]
pub fn commit_hooks(engine: Arc<Engine>) -> Option<CommitHooks> {
    use crate::commands::{derive, index};

    // Jobs take turns. Each may use all of the memory, and they would all want to merge the same small files.
    let index_engine = Arc::new(tokio::sync::Mutex::new(engine.clone()));
    Some(CommitHooks {
        index: Box::new(move |range| {
            let engine = index_engine.clone();
            Box::pin(async move {
                index::update_and_log(&*engine.lock().await, range).await.map_err(|error| error.to_string())
            })
        }),
        derive: Box::new(move || {
            let engine = engine.clone();
            Box::pin(async move { derive::refresh_all(&engine).await.map_err(|error| error.to_string()) })
        }),
    })
}

/// A build without SQL can compute neither, so it has no hooks.
#[cfg(not(feature = "sql"))]
pub fn commit_hooks(_engine: Arc<Engine>) -> Option<CommitHooks> {
    None
}
