//! Decompresses a file into blocks of text. Within one hour, this cannot be done in parallel.

use std::io::{self, Read};

use bytes::Bytes;
use bytesize::ByteSize;
use ghlake_delta::FileWriter;
use tokio::sync::mpsc;

use crate::decompress::gzip;
use crate::decompress::stream::Decompressor;
use crate::error::HourError;
use crate::runtime::resources::{BlockBuffer, Resources};
use crate::source::input::{Input, InputFeeder};

/// A consecutive part of an hour's text.
#[derive(Clone)]
pub(crate) struct Block {
    pub text: Bytes,
    /// The position of `text` in the whole hour's text.
    pub offset: u64,
    pub is_last: bool,
    /// Whether the block appears to start with a record. Only parsing all the text before it can tell for sure.
    pub likely_starts_with_record: bool,
}

/// What is known about a source file once it has been read to its end.
pub(crate) struct InputSummary {
    pub source_bytes: u64,
    pub decompressed_bytes: u64,
    pub was_compressed: bool,
    /// The feeder's copy of the file, which is written but not finished.
    pub raw_copy: Option<FileWriter>,
}

/// Sends the whole text of the file to `blocks`. Fails if the text is longer than `max_bytes`.
pub(crate) async fn read_blocks(
    mut feeder: InputFeeder,
    max_bytes: u64,
    resources: &Resources,
    blocks: mpsc::Sender<Block>,
) -> Result<InputSummary, HourError> {
    let mut filler = BlockFiller { input: feeder.input.clone(), decompressor: None, carry_over: Vec::new() };
    let mut offset = 0;
    let mut likely_starts_with_record = true;
    loop {
        // There are few block buffers, so none may be held while waiting for the network. A buffer is taken only when
        // about enough input has arrived to fill it. If that turns out to be too little, the partial block is sent on.
        feeder.buffer_at_least(resources.compressed_block_size()).await?;
        let mut buffer = resources.block_buffer().await?;
        // The filler and the buffer move to the pool's thread and back.
        let filled;
        (filled, filler, buffer) = resources.pool.run(move || (filler.fill(&mut buffer), filler, buffer)).await?;
        let Filled { length, is_last, last_record_start } = filled?;
        if offset + length as u64 > max_bytes {
            let message = format!("the hour inflates to over {}; --max-hour raises the limit", ByteSize(max_bytes));
            return Err(HourError::Permanent(message));
        }

        let end = last_record_start.unwrap_or(length);
        let text = Bytes::from_owner(buffer).slice(..end);
        // The channel closes only when a later stage has failed, and that stage's error ends the whole pipeline.
        let _ = blocks.send(Block { text, offset, is_last, likely_starts_with_record }).await;
        offset += end as u64;
        likely_starts_with_record = last_record_start.is_some();
        if is_last {
            return Ok(InputSummary {
                source_bytes: feeder.input.bytes_received(),
                decompressed_bytes: offset,
                // A file that needed no streaming decompressor was gzip.
                was_compressed: filler.decompressor.is_none_or(|decompressor| decompressor.is_compressed()),
                raw_copy: feeder.raw_copy,
            });
        }
    }
}

/// Fills one block buffer after the other with the text of a file.
struct BlockFiller {
    input: Input,
    /// Created only if the file cannot be decompressed in one call.
    decompressor: Option<Decompressor>,
    /// The text that was cut off the end of the previous block. The next block starts with it.
    carry_over: Vec<u8>,
}

/// Describes the text that was put into a block buffer.
struct Filled {
    length: usize,
    is_last: bool,
    /// Where the block should end, if a likely record boundary was found. The text after it is carried over.
    last_record_start: Option<usize>,
}

impl BlockFiller {
    fn fill(&mut self, buffer: &mut BlockBuffer) -> Result<Filled, HourError> {
        let (text, compressed) = buffer.split_mut();
        if self.decompressor.is_none() && self.input.is_complete_and_shorter_than(compressed.len()) {
            let (file_size, ended) = read_available(&mut self.input, compressed)?;
            let file = &compressed[..file_size];
            if ended && let Some(length) = gzip::decompress_whole(file, text) {
                return Ok(Filled { length, is_last: true, last_record_start: None });
            }
            self.input.unread(file);
        }
        let decompressor = self.decompressor.get_or_insert_with(|| Decompressor::new(self.input.clone()));
        let (length, is_last) = read_available(&mut self.carry_over.as_slice().chain(decompressor), text)?;
        let last_record_start = if is_last { None } else { find_last_record_start(&text[..length]) };
        self.carry_over = text[last_record_start.unwrap_or(length)..length].to_vec();
        Ok(Filled { length, is_last, last_record_start })
    }
}

/// Where the last record in the second half of `text` appears to start.
fn find_last_record_start(text: &[u8]) -> Option<usize> {
    let middle = text.len() / 2;
    let second_half = &text[middle..];
    // Some hours have no newlines between their records.
    let boundary =
        memchr::memmem::rfind(second_half, b"\n{").or_else(|| memchr::memmem::rfind(second_half, b"}{\""))?;
    Some(middle + boundary + 1)
}

/// Reads into `buffer` until it is full, `reader` would block, or `reader` ends. Returns the number of bytes read, and
/// whether `reader` has ended.
fn read_available(reader: &mut impl Read, buffer: &mut [u8]) -> io::Result<(usize, bool)> {
    let mut filled = 0;
    while filled < buffer.len() {
        match reader.read(&mut buffer[filled..]) {
            Ok(0) => return Ok((filled, true)),
            Ok(length) => filled += length,
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
            Err(error) => return Err(error),
        }
    }
    Ok((filled, false))
}
