//! What the stages run on: the threads and the memory that all hours of a worker share, the progress counters, and
//! helpers for SIMD code. Nothing here knows about events.

pub(crate) mod progress;
pub(crate) mod resources;
pub(crate) mod settings;
pub(crate) mod simd;
pub(crate) mod thread_pool;
