//! The least that converting hours can cost: one core inflates each with libdeflate, and compresses its text as it
//! is with zstd at level 1. Prints the seconds of these two steps alone.
//!
//!     floor FILE...

use std::error::Error;
use std::time::{Duration, Instant};

fn main() -> Result<(), Box<dyn Error>> {
    let (mut inflater, mut compressor) = (libdeflater::Decompressor::new(), zstd::bulk::Compressor::new(1)?);
    let mut spent = Duration::ZERO;
    for path in std::env::args().skip(1) {
        let file = std::fs::read(&path)?;
        let length = u32::from_le_bytes(*file.last_chunk().ok_or("the file is too short for gzip")?) as usize;
        // Filled, so that the system has handed the memory over before the clock starts.
        let (mut text, mut packed) = (vec![1; length], vec![1; zstd::zstd_safe::compress_bound(length)]);
        let began = Instant::now();
        inflater.gzip_decompress(&file, &mut text)?;
        compressor.compress_to_buffer(&text, &mut packed)?;
        spent += began.elapsed();
    }
    println!("{}", spent.as_secs_f64());
    Ok(())
}
