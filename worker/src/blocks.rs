//! The one stage of an hour that cannot be parallel: reading, inflating, and cutting the text into blocks.
//! It has a thread of its own, which counts as a busy core only while it has bytes to work on.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::io::{self, Read, Seek};
use std::sync::Arc;

use bytes::{Buf, Bytes};
use bytesize::ByteSize;
use ghlake_table::store::NewFile;
use tokio::runtime::Handle;
use tokio::sync::{OwnedSemaphorePermit, mpsc};

use crate::Progress;
use crate::error::Fault;
use crate::inflate::{inflate, inflate_whole};
use crate::resources::Resources;

/// A stretch of an hour's text.
#[derive(Clone)]
pub(crate) struct Block {
    pub text: Bytes,
    pub offset: u64,
    pub last: bool,
    /// It seems to begin with a record. Only framing all that lies before it can tell for sure.
    pub aligned: bool,
}

/// Where a file's bytes come from.
pub(crate) enum Body {
    File(std::fs::File),
    /// An empty piece ends it.
    Download(mpsc::Receiver<Result<Bytes, Fault>>),
}

pub(crate) struct Reader {
    pub body: Body,
    /// Gets every byte as it came.
    pub copy: Option<NewFile>,
    pub max_bytes: u64,
    pub resources: Arc<Resources>,
    pub progress: Arc<Progress>,
}

pub(crate) struct FileRead {
    pub bytes: u64,
    pub inflated_bytes: u64,
    pub compressed: bool,
    pub copy: Option<NewFile>,
}

impl Reader {
    /// Blocks until the file has ended, or nobody takes its blocks any more.
    pub fn run(self, blocks: &mpsc::Sender<Block>) -> Result<FileRead, Fault> {
        let (resources, max_bytes, runtime) = (self.resources.clone(), self.max_bytes, Handle::current());
        let input = RefCell::new(Input { reader: self, arrived: VecDeque::new(), ended: false, bytes: 0, core: None });
        let whole = input.borrow_mut().whole(blocks)?;
        if let Some(text) = whole {
            let length = text.len() as u64;
            blocks.blocking_send(Block { text, offset: 0, last: true, aligned: true }).map_err(|_| abandoned())?;
            return Ok(input.borrow_mut().end(length, true));
        }
        let mut inflated = inflate(Shared(&input))?;
        let (mut offset, mut carried, mut aligned) = (0, Vec::new(), true);
        loop {
            // A block is scarce, so it is not taken before about enough has arrived to fill it.
            input.borrow_mut().gather(resources.small_file())?;
            let mut buffer = runtime.block_on(unless_closed(blocks, resources.buffer()))??;
            input.borrow_mut().core = Some(runtime.block_on(resources.core()));
            let (text, _) = buffer.parts();
            text[..carried.len()].copy_from_slice(&carried);
            let filled = carried.len() + fill(&mut inflated.text, &mut text[carried.len()..])?;
            if offset + filled as u64 > max_bytes {
                let limit = ByteSize(max_bytes);
                return Err(Fault::Permanent(format!(
                    "the hour inflates to over {limit}; --max-hour raises the limit"
                )));
            }
            let last = filled < text.len();
            let cut = if last { None } else { last_record(text) };
            let end = cut.unwrap_or(filled);
            carried = text[end..filled].to_vec();
            input.borrow_mut().core = None;

            let block = Block { text: Bytes::from_owner(buffer).slice(..end), offset, last, aligned };
            blocks.blocking_send(block).map_err(|_| abandoned())?;
            (offset, aligned) = (offset + end as u64, cut.is_some());
            if last {
                return Ok(input.borrow_mut().end(offset, inflated.compressed));
            }
        }
    }
}

/// Where the last record in the second half of `text` seems to start.
fn last_record(text: &[u8]) -> Option<usize> {
    let half = text.len() / 2;
    let found = [&b"\n{"[..], b"}{\""].into_iter().find_map(|seam| memchr::memmem::rfind(&text[half..], seam));
    found.map(|at| half + at + 1)
}

fn fill(text: &mut dyn Read, buffer: &mut [u8]) -> io::Result<usize> {
    let mut filled = 0;
    while filled < buffer.len() {
        match text.read(&mut buffer[filled..])? {
            0 => break,
            read => filled += read,
        }
    }
    Ok(filled)
}

async fn unless_closed<T>(blocks: &mpsc::Sender<Block>, wait: impl Future<Output = T>) -> Result<T, Fault> {
    tokio::select! {
        value = wait => Ok(value),
        () = blocks.closed() => Err(abandoned()),
    }
}

fn unreadable(error: io::Error) -> Fault {
    Fault::Permanent(format!("cannot read the file: {error}"))
}

fn abandoned() -> Fault {
    Fault::Permanent("the hour was abandoned".into())
}

/// The file's bytes, as the decompressor reads them.
struct Input {
    reader: Reader,
    arrived: VecDeque<Bytes>,
    ended: bool,
    bytes: u64,
    core: Option<OwnedSemaphorePermit>,
}

impl Input {
    /// All of the text, if the file is small and plain enough to be inflated in one step. Otherwise nothing is consumed.
    fn whole(&mut self, blocks: &mpsc::Sender<Block>) -> Result<Option<Bytes>, Fault> {
        let (resources, runtime) = (self.reader.resources.clone(), Handle::current());
        let small = resources.small_file();
        self.gather(small)?;
        let is_small = match &self.reader.body {
            Body::File(file) => file.metadata().is_ok_and(|it| it.is_file() && it.len() <= small as u64),
            Body::Download(_) => self.ended && self.arrived.iter().map(Bytes::len).sum::<usize>() <= small,
        };
        if !is_small {
            return Ok(None);
        }
        let mut buffer = runtime.block_on(unless_closed(blocks, resources.buffer()))??;
        let _core = runtime.block_on(resources.core());
        let (text, packed) = buffer.parts();
        let size = match &mut self.reader.body {
            Body::File(file) => fill(file, packed).and_then(|size| file.rewind().map(|()| size)).map_err(unreadable)?,
            Body::Download(_) => self.arrived.iter().fold(0, |at, piece| {
                packed[at..][..piece.len()].copy_from_slice(piece);
                at + piece.len()
            }),
        };
        let length = inflate_whole(&packed[..size], text);
        let Some(length) = length.filter(|length| *length as u64 <= self.reader.max_bytes) else { return Ok(None) };
        drop(_core);
        if let Body::File(_) = self.reader.body {
            self.reader.progress.add_bytes(size);
        }
        self.arrived.clear();
        self.consumed(&packed[..size])?;
        Ok(Some(Bytes::from_owner(buffer).slice(..length)))
    }

    fn end(&mut self, inflated_bytes: u64, compressed: bool) -> FileRead {
        FileRead { bytes: self.bytes, inflated_bytes, compressed, copy: self.reader.copy.take() }
    }

    /// Waits, without holding a core, until `wanted` bytes of a download are at hand or it has ended.
    fn gather(&mut self, wanted: usize) -> Result<(), Fault> {
        let Body::Download(pieces) = &mut self.reader.body else { return Ok(()) };
        let had_core = self.core.is_some();
        let mut at_hand: usize = self.arrived.iter().map(Bytes::len).sum();
        while at_hand < wanted && !self.ended {
            let piece = pieces.try_recv().ok().or_else(|| {
                self.core = None;
                pieces.blocking_recv()
            });
            let piece = piece.ok_or_else(abandoned)??;
            at_hand += piece.len();
            self.ended = piece.is_empty();
            self.arrived.push_back(piece);
        }
        if had_core && self.core.is_none() {
            self.core = Some(Handle::current().block_on(self.reader.resources.core()));
        }
        Ok(())
    }

    fn read(&mut self, out: &mut [u8]) -> Result<usize, Fault> {
        let read = if let Body::File(file) = &mut self.reader.body {
            let read = file.read(out).map_err(unreadable)?;
            self.reader.progress.add_bytes(read);
            read
        } else {
            self.arrived.pop_front_if(|piece| piece.is_empty());
            if self.arrived.is_empty() {
                self.gather(1)?;
            }
            let Some(piece) = self.arrived.front_mut() else { return Ok(0) };
            let read = piece.len().min(out.len());
            piece.copy_to_slice(&mut out[..read]);
            read
        };
        self.consumed(&out[..read]).map(|()| read)
    }

    fn consumed(&mut self, bytes: &[u8]) -> Result<(), Fault> {
        self.bytes += bytes.len() as u64;
        if let Some(copy) = &mut self.reader.copy {
            Handle::current().block_on(copy.write(Bytes::copy_from_slice(bytes)))?;
        }
        Ok(())
    }
}

/// The decompressor owns its reader, and the loop above needs to reach it too.
struct Shared<'a>(&'a RefCell<Input>);

impl Read for Shared<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        Ok(self.0.borrow_mut().read(out)?)
    }
}
