//! The one stage of an hour that cannot be parallel: inflating, and cutting the text into blocks.

use std::io::{self, Read};

use bytes::Bytes;
use bytesize::ByteSize;
use ghlake_table::store::NewFile;
use tokio::sync::mpsc;

use crate::error::Fault;
use crate::inflate::{Inflater, inflate_whole};
use crate::input::{Feeder, Input};
use crate::resources::{Buffer, RATIO, Resources};

/// A stretch of an hour's text.
#[derive(Clone)]
pub(crate) struct Block {
    pub text: Bytes,
    pub offset: u64,
    pub last: bool,
    /// It seems to begin with a record. Only framing all that lies before it can tell for sure.
    pub aligned: bool,
}

pub(crate) struct FileRead {
    pub bytes: u64,
    pub inflated_bytes: u64,
    pub compressed: bool,
    pub copy: Option<NewFile>,
}

/// Sends all of the file's text to `blocks`, unless it is over `max_bytes`.
pub(crate) async fn read(
    mut feeder: Feeder,
    max_bytes: u64,
    resources: &Resources,
    blocks: mpsc::Sender<Block>,
) -> Result<FileRead, Fault> {
    let mut cutter = Cutter::new(feeder.input.clone());
    let (mut offset, mut aligned, mut unfinished) = (0, true, None);
    loop {
        // A block is scarce, so it is not taken before about enough has arrived to fill it.
        feeder.gather((resources.block_size - cutter.filled).div_ceil(RATIO)).await?;
        let mut buffer = match unfinished.take() {
            Some(buffer) => buffer,
            None => resources.buffer().await?,
        };
        let filled;
        (filled, cutter, buffer) = resources.threads.run(move || (cutter.fill(&mut buffer), cutter, buffer)).await?;
        let Some(Filled { length, last, cut }) = filled? else {
            unfinished = Some(buffer);
            continue;
        };
        if offset + length as u64 > max_bytes {
            let limit = ByteSize(max_bytes);
            return Err(Fault::Permanent(format!("the hour inflates to over {limit}; --max-hour raises the limit")));
        }
        let end = cut.unwrap_or(length);
        // The channel closes only when a later stage has failed, and that ends the whole pass.
        let _ = blocks.send(Block { text: Bytes::from_owner(buffer).slice(..end), offset, last, aligned }).await;
        (offset, aligned) = (offset + end as u64, cut.is_some());
        if last {
            let compressed = cutter.inflater.is_none_or(|inflater| inflater.is_compressed());
            return Ok(FileRead {
                bytes: feeder.input.arrived(),
                inflated_bytes: offset,
                compressed,
                copy: feeder.copy,
            });
        }
    }
}

struct Cutter {
    input: Input,
    /// Only for a file that cannot be inflated in one step.
    inflater: Option<Inflater>,
    /// What was cut off the last block, and begins the next.
    carried: Vec<u8>,
    /// Of a block that has waited for more input.
    filled: usize,
}

struct Filled {
    length: usize,
    last: bool,
    cut: Option<usize>,
}

impl Cutter {
    fn new(input: Input) -> Cutter {
        Cutter { input, inflater: None, carried: Vec::new(), filled: 0 }
    }

    /// `None` if the input ran dry. The next call must then have the same buffer.
    fn fill(&mut self, buffer: &mut Buffer) -> Result<Option<Filled>, Fault> {
        let (text, packed) = buffer.parts();
        if self.inflater.is_none() {
            let mut size = 0;
            let is_small = fill(&mut self.input, packed, &mut size)? == Stop::End;
            if is_small && let Some(length) = inflate_whole(&packed[..size], text) {
                return Ok(Some(Filled { length, last: true, cut: None }));
            }
            self.input.put_back(&packed[..size]);
        }
        let inflater = self.inflater.get_or_insert_with(|| Inflater::new(self.input.clone()));
        fill(&mut std::mem::take(&mut self.carried).as_slice(), text, &mut self.filled)?;
        let (last, cut) = match fill(inflater, text, &mut self.filled)? {
            Stop::Dry => return Ok(None),
            Stop::End => (true, None),
            Stop::Full => (false, last_record(text)),
        };
        self.carried = cut.map(|cut| text[cut..].to_vec()).unwrap_or_default();
        Ok(Some(Filled { length: std::mem::take(&mut self.filled), last, cut }))
    }
}

/// Where the last record in the second half of `text` seems to start.
fn last_record(text: &[u8]) -> Option<usize> {
    let half = text.len() / 2;
    let found = [&b"\n{"[..], b"}{\""].into_iter().find_map(|seam| memchr::memmem::rfind(&text[half..], seam));
    found.map(|at| half + at + 1)
}

#[derive(PartialEq)]
enum Stop {
    Full,
    Dry,
    End,
}

fn fill(from: &mut impl Read, buffer: &mut [u8], filled: &mut usize) -> io::Result<Stop> {
    while *filled < buffer.len() {
        match from.read(&mut buffer[*filled..]) {
            Ok(0) => return Ok(Stop::End),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(Stop::Dry),
            read => *filled += read?,
        }
    }
    Ok(Stop::Full)
}
