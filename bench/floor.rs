//! Measures a lower bound on the cost of converting hours. On one core, it decompresses each file with libdeflate and
//! compresses the unparsed text with zstd at level 1. It prints the seconds that these two steps took.
//!
//!     floor FILE...

use std::error::Error;
use std::time::{Duration, Instant};

fn main() -> Result<(), Box<dyn Error>> {
    let mut decompressor = libdeflater::Decompressor::new();
    let mut compressor = zstd::bulk::Compressor::new(1)?;
    let mut total = Duration::ZERO;
    for path in std::env::args().skip(1) {
        let gzip = std::fs::read(&path)?;
        // A gzip file ends with the length of its content.
        let text_length = u32::from_le_bytes(*gzip.last_chunk().ok_or("the file is too short for gzip")?) as usize;
        // The buffers are filled with ones, so that their page faults happen before the clock starts.
        let mut text = vec![1; text_length];
        let mut compressed = vec![1; zstd::zstd_safe::compress_bound(text_length)];
        let start = Instant::now();
        decompressor.gzip_decompress(&gzip, &mut text)?;
        compressor.compress_to_buffer(&text, &mut compressed)?;
        total += start.elapsed();
    }
    println!("{}", total.as_secs_f64());
    Ok(())
}
