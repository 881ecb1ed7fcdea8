//! A file's bytes on their way to the inflater. Only the [`Feeder`] waits for the network; [`Input`] is read on the
//! threads that compute, and says `WouldBlock` when it has run dry.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Read};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use bytes::{Buf, Bytes};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};
use ghlake_table::store::NewFile;
use tokio::sync::mpsc;
use tokio_util::io::ReaderStream;

use crate::Progress;
use crate::error::Fault;
use crate::source::download::PIECE;

/// Where a file's bytes come from.
pub(crate) enum Body {
    File(File),
    /// An empty piece ends it.
    Download(mpsc::Receiver<Result<Bytes, Fault>>),
}

pub(crate) struct Feeder {
    /// An empty one is the last.
    pieces: BoxStream<'static, Result<Bytes, Fault>>,
    /// Gets every byte as it came.
    pub copy: Option<NewFile>,
    pub input: Input,
}

#[derive(Clone, Default)]
pub(crate) struct Input(Arc<Mutex<AtHand>>);

#[derive(Default)]
struct AtHand {
    pieces: VecDeque<Bytes>,
    /// What follows the pieces, read where it is needed.
    file: Option<(File, Arc<Progress>)>,
    /// No more pieces will come.
    ended: bool,
    bytes: u64,
}

impl Feeder {
    pub fn new(body: Body, copy: Option<NewFile>, progress: Arc<Progress>) -> Feeder {
        let input = Input::default();
        let pieces = match body {
            Body::Download(mut pieces) => stream::poll_fn(move |context| pieces.poll_recv(context)).boxed(),
            Body::File(file) if copy.is_some() => ReaderStream::with_capacity(tokio::fs::File::from_std(file), PIECE)
                .inspect_ok(move |piece| progress.add_bytes(piece.len()))
                .map_err(unreadable)
                .chain(stream::iter([Ok(Bytes::new())]))
                .boxed(),
            Body::File(file) => {
                *input.at_hand() = AtHand { file: Some((file, progress)), ended: true, ..Default::default() };
                stream::empty().boxed()
            }
        };
        Feeder { pieces, copy, input }
    }

    /// Waits until `wanted` bytes can be read, or all that are left.
    pub async fn gather(&mut self, wanted: usize) -> Result<(), Fault> {
        while self.input.at_hand().lacks(wanted) {
            let piece = self.pieces.try_next().await?;
            let piece = piece.ok_or_else(|| Fault::Permanent("the download was abandoned".into()))?;
            if let Some(copy) = &mut self.copy {
                copy.write(piece.clone()).await?;
            }
            let mut at_hand = self.input.at_hand();
            at_hand.bytes += piece.len() as u64;
            at_hand.ended = piece.is_empty();
            at_hand.pieces.push_back(piece);
        }
        Ok(())
    }
}

impl AtHand {
    fn lacks(&self, wanted: usize) -> bool {
        !self.ended && self.in_pieces() < wanted
    }

    fn in_pieces(&self) -> usize {
        self.pieces.iter().map(Bytes::len).sum()
    }
}

impl Input {
    fn at_hand(&self) -> MutexGuard<'_, AtHand> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// How much of the file has come so far.
    pub fn arrived(&self) -> u64 {
        self.at_hand().bytes
    }

    /// Whether all of the file seems to be at hand, and to be shorter than `limit`.
    pub fn ends_within(&self, limit: usize) -> bool {
        let at_hand = self.at_hand();
        match &at_hand.file {
            Some((file, _)) => file.metadata().is_ok_and(|it| it.is_file() && it.len() < limit as u64),
            None => at_hand.ended && at_hand.in_pieces() < limit,
        }
    }

    /// Has `bytes`, which were the last to be read, read once more.
    pub fn put_back(&self, bytes: &[u8]) {
        self.at_hand().pieces.push_front(Bytes::copy_from_slice(bytes));
    }
}

impl Read for Input {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let AtHand { pieces, file, ended, bytes } = &mut *self.at_hand();
        match (pieces.front_mut(), file) {
            (Some(piece), _) => {
                let read = piece.len().min(out.len());
                piece.copy_to_slice(&mut out[..read]);
                pieces.pop_front_if(|piece| piece.is_empty());
                Ok(read)
            }
            (None, Some((file, progress))) => {
                let read = file.read(out).map_err(unreadable)?;
                progress.add_bytes(read);
                *bytes += read as u64;
                Ok(read)
            }
            (None, None) if *ended => Ok(0),
            (None, None) => Err(io::ErrorKind::WouldBlock.into()),
        }
    }
}

fn unreadable(error: io::Error) -> Fault {
    Fault::Permanent(format!("cannot read the file: {error}"))
}
