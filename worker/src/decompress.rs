//! From bytes to blocks of text.

pub(crate) mod blocks;
pub(crate) mod stream;
