//! Passes a file's bytes from the source to the decompressor, so that no thread of the pool waits for the network.
//!
//! The async [`InputFeeder`] waits for chunks and buffers them. The decompressor reads them through [`Input`], which
//! returns `WouldBlock` when the buffer is empty.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Read};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use bytes::{Buf, Bytes};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};
use ghlake_delta::FileWriter;
use tokio::sync::mpsc;
use tokio_util::io::ReaderStream;

use crate::error::HourError;
use crate::runtime::progress::Progress;
use crate::source::download::CHUNK_BYTES;

/// Where the bytes of a source file come from.
pub(crate) enum Body {
    File(File),
    /// The chunks of a download. An empty chunk marks the end of the file.
    Download(mpsc::Receiver<Result<Bytes, HourError>>),
}

/// Moves chunks from a [`Body`] into the buffer of an [`Input`].
pub(crate) struct InputFeeder {
    /// An empty chunk marks the end of the file.
    chunks: BoxStream<'static, Result<Bytes, HourError>>,
    /// If there is one, every byte is also written to this file, unchanged.
    pub raw_copy: Option<FileWriter>,
    pub input: Input,
}

/// A reader of a source file that never waits for the network. Its clones share one position.
#[derive(Clone, Default)]
pub(crate) struct Input(Arc<Mutex<InputState>>);

#[derive(Default)]
struct InputState {
    /// The bytes that have been received and not read yet.
    chunks: VecDeque<Bytes>,
    /// A local file that is read directly, without the feeder. Its bytes follow those in `chunks`.
    file: Option<(File, Arc<Progress>)>,
    /// True when the feeder will add no more chunks.
    ended: bool,
    bytes_received: u64,
}

impl InputFeeder {
    /// Bytes of a local file are counted in `progress`. A download counts its own.
    pub fn new(body: Body, raw_copy: Option<FileWriter>, progress: Arc<Progress>) -> InputFeeder {
        let input = Input::default();
        let chunks = match body {
            Body::Download(mut receiver) => stream::poll_fn(move |context| receiver.poll_recv(context)).boxed(),
            // Writing the raw copy is async, so the bytes have to pass through the feeder.
            Body::File(file) if raw_copy.is_some() => file_chunks(file, progress),
            Body::File(file) => {
                *input.lock() = InputState { file: Some((file, progress)), ended: true, ..Default::default() };
                stream::empty().boxed()
            }
        };
        InputFeeder { chunks, raw_copy, input }
    }

    /// Waits until the input can deliver `wanted` bytes, or the rest of the file if that is less.
    pub async fn buffer_at_least(&mut self, wanted: usize) -> Result<(), HourError> {
        while self.input.lock().needs_more(wanted) {
            let Some(chunk) = self.chunks.try_next().await? else {
                return Err(HourError::Permanent("the download was abandoned".into()));
            };
            if let Some(raw_copy) = &mut self.raw_copy {
                raw_copy.write(chunk.clone()).await?;
            }
            let mut state = self.input.lock();
            state.bytes_received += chunk.len() as u64;
            state.ended = chunk.is_empty();
            state.chunks.push_back(chunk);
        }
        Ok(())
    }
}

/// The chunks of a local file, followed by an empty chunk.
fn file_chunks(file: File, progress: Arc<Progress>) -> BoxStream<'static, Result<Bytes, HourError>> {
    ReaderStream::with_capacity(tokio::fs::File::from_std(file), CHUNK_BYTES)
        .inspect_ok(move |chunk| progress.add_bytes(chunk.len()))
        .map_err(read_error)
        .chain(stream::iter([Ok(Bytes::new())]))
        .boxed()
}

impl InputState {
    fn needs_more(&self, wanted: usize) -> bool {
        !self.ended && self.buffered_bytes() < wanted
    }

    fn buffered_bytes(&self) -> usize {
        self.chunks.iter().map(Bytes::len).sum()
    }
}

impl Input {
    fn lock(&self) -> MutexGuard<'_, InputState> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// How many bytes have come from the source so far.
    pub fn bytes_received(&self) -> u64 {
        self.lock().bytes_received
    }

    /// Whether the whole file can be read without waiting, and is shorter than `limit`. This is only a hint, because a
    /// local file can still grow.
    pub fn is_complete_and_shorter_than(&self, limit: usize) -> bool {
        let state = self.lock();
        match &state.file {
            Some((file, _)) => {
                file.metadata().is_ok_and(|metadata| metadata.is_file() && metadata.len() < limit as u64)
            }
            None => state.ended && state.buffered_bytes() < limit,
        }
    }

    /// Puts back `bytes`, which must be the last ones that were read, so that they are read again.
    pub fn unread(&self, bytes: &[u8]) {
        self.lock().chunks.push_front(Bytes::copy_from_slice(bytes));
    }
}

impl Read for Input {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let state = &mut *self.lock();
        if let Some(chunk) = state.chunks.front_mut() {
            let length = chunk.len().min(out.len());
            chunk.copy_to_slice(&mut out[..length]);
            state.chunks.pop_front_if(|chunk| chunk.is_empty());
            return Ok(length);
        }
        if let Some((file, progress)) = &mut state.file {
            let length = file.read(out).map_err(read_error)?;
            progress.add_bytes(length);
            state.bytes_received += length as u64;
            return Ok(length);
        }
        if state.ended { Ok(0) } else { Err(io::ErrorKind::WouldBlock.into()) }
    }
}

fn read_error(error: io::Error) -> HourError {
    HourError::Permanent(format!("cannot read the file: {error}"))
}
