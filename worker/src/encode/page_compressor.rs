//! Compresses pages with zstd, reusing one context and one output buffer.

use std::io;

use bytes::Bytes;
use zstd::bulk::Compressor;
use zstd::zstd_safe::CParameter;

/// A reused buffer is shrunk to this size, the size of four full pages, so that it does not stay large after one huge
/// record.
pub(super) const MAX_IDLE_BUFFER_BYTES: usize = 2 << 20;

/// A zstd context, with the buffer that it writes to.
#[derive(Default)]
pub(super) struct PageCompressor {
    compressor: Compressor<'static>,
    output: Vec<u8>,
}

impl PageCompressor {
    pub fn set_level(&mut self, level: i32) -> io::Result<()> {
        // At level 1, use a hash table that fits into the L1 cache. That is faster, and makes the output 2% larger. The
        // value 0 selects the level's default.
        let hash_log = if level == 1 { 12 } else { 0 };
        self.compressor.set_parameter(CParameter::HashLog(hash_log))?;
        self.compressor.set_parameter(CParameter::CompressionLevel(level))
    }

    pub fn compress(&mut self, page: &[u8]) -> io::Result<Bytes> {
        self.output.clear();
        self.output.shrink_to(MAX_IDLE_BUFFER_BYTES);
        self.output.reserve(zstd::zstd_safe::compress_bound(page.len()));
        self.compressor.compress_to_buffer(page, &mut self.output)?;
        Ok(Bytes::copy_from_slice(&self.output))
    }
}
