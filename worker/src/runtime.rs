//! What the stages run on.

pub(crate) mod resources;
pub(crate) mod simd;
pub(crate) mod thread_pool;
