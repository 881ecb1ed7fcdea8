//! The one stage of an hour that cannot be parallel: inflating, and cutting the text into blocks.

use std::io::{self, Read};

use bytes::Bytes;
use bytesize::ByteSize;
use ghlake_table::store::NewFile;
use tokio::sync::mpsc;

use crate::decompress::stream::{Inflater, inflate_whole};
use crate::error::Fault;
use crate::runtime::resources::{Buffer, Resources};
use crate::source::input::{Feeder, Input};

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
    let mut cutter = Cutter { input: feeder.input.clone(), inflater: None, carried: Vec::new() };
    let (mut offset, mut aligned) = (0, true);
    loop {
        // Blocks are scarce, so none waits for the network: one is taken when about enough has arrived to fill it, and
        // goes on partly filled if that was too little.
        feeder.gather(resources.small_file()).await?;
        let mut buffer = resources.buffer().await?;
        let fill = move || cutter.fill(&mut buffer).map(|filled| (filled, cutter, buffer));
        let (Filled { length, last, cut }, back, buffer) = resources.threads.run(fill).await??;
        cutter = back;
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
}

struct Filled {
    length: usize,
    last: bool,
    cut: Option<usize>,
}

impl Cutter {
    fn fill(&mut self, buffer: &mut Buffer) -> Result<Filled, Fault> {
        let (text, packed) = buffer.parts();
        if self.inflater.is_none() && self.input.ends_within(packed.len()) {
            let (size, ended) = fill(&mut self.input, packed)?;
            if ended && let Some(length) = inflate_whole(&packed[..size], text) {
                return Ok(Filled { length, last: true, cut: None });
            }
            self.input.put_back(&packed[..size]);
        }
        let inflater = self.inflater.get_or_insert_with(|| Inflater::new(self.input.clone()));
        let (length, last) = fill(&mut self.carried.as_slice().chain(inflater), text)?;
        let cut = if last { None } else { last_record(&text[..length]) };
        self.carried = text[cut.unwrap_or(length)..length].to_vec();
        Ok(Filled { length, last, cut })
    }
}

/// Where the last record in the second half of `text` seems to start.
fn last_record(text: &[u8]) -> Option<usize> {
    let half = text.len() / 2;
    let found = [&b"\n{"[..], b"}{\""].into_iter().find_map(|seam| memchr::memmem::rfind(&text[half..], seam));
    found.map(|at| half + at + 1)
}

/// Reads what can be read now. Gives its length, and whether `from` has ended.
fn fill(from: &mut impl Read, buffer: &mut [u8]) -> io::Result<(usize, bool)> {
    let mut filled = 0;
    while filled < buffer.len() {
        match from.read(&mut buffer[filled..]) {
            Ok(0) => return Ok((filled, true)),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
            read => filled += read?,
        }
    }
    Ok((filled, false))
}
