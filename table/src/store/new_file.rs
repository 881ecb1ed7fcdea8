//! A large file on its way into the lake.

use std::sync::Arc;

use bytes::Bytes;
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt, PutMode, WriteMultipart};

use super::disk::{Disk, Staged, blocking};
use crate::error::Doing;
use crate::{Lake, Result};

/// The least size of a part that S3 takes. A smaller file goes in one request.
const PART: usize = 5 << 20;

/// Appears under its name, whole and durable, when it is finished. Dropping it before leaves nothing.
pub struct NewFile {
    lake: Lake,
    path: Path,
    size: u64,
    state: State,
}

enum State {
    Pending(Vec<Bytes>),
    Staged(Staged),
    Multipart(WriteMultipart),
}

impl NewFile {
    pub fn new(lake: &Lake, path: Path) -> NewFile {
        NewFile { lake: lake.clone(), path, size: 0, state: State::Pending(Vec::new()) }
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    pub async fn write(&mut self, bytes: Bytes) -> Result<()> {
        self.size += bytes.len() as u64;
        let written = match self.lake.disk().cloned() {
            Some(disk) => self.write_to_disk(disk, bytes).await,
            None => self.upload(self.lake.store(), bytes).await,
        };
        written.doing(|| format!("write {}", self.lake.spell(&self.path)))
    }

    /// Returns the file's size.
    pub async fn finish(mut self) -> Result<u64> {
        let finished = match self.take() {
            State::Pending(parts) => self.lake.store().put(&self.path, parts.into_iter().collect()).await,
            State::Staged(staged) => blocking(|| staged.publish(&PutMode::Overwrite)).await,
            State::Multipart(upload) => upload.finish().await,
        };
        finished.doing(|| format!("write {}", self.lake.spell(&self.path))).map(|_| self.size)
    }

    fn take(&mut self) -> State {
        std::mem::replace(&mut self.state, State::Pending(Vec::new()))
    }

    async fn write_to_disk(&mut self, disk: Disk, bytes: Bytes) -> object_store::Result<()> {
        let (state, path) = (self.take(), self.path.clone());
        self.state = blocking(move || {
            let mut staged = if let State::Staged(staged) = state { staged } else { disk.stage(&path)? };
            staged.write(&bytes)?;
            Ok(State::Staged(staged))
        })
        .await?;
        Ok(())
    }

    async fn upload(&mut self, store: Arc<dyn ObjectStore>, bytes: Bytes) -> object_store::Result<()> {
        match &mut self.state {
            State::Multipart(upload) => {
                upload.wait_for_capacity(2).await?;
                upload.put(bytes);
            }
            State::Pending(parts) if self.size < PART as u64 => parts.push(bytes),
            State::Pending(parts) => {
                let mut upload = WriteMultipart::new_with_chunk_size(store.put_multipart(&self.path).await?, PART);
                parts.drain(..).chain([bytes]).for_each(|part| upload.put(part));
                self.state = State::Multipart(upload);
            }
            State::Staged(_) => unreachable!("only a disk stages files"),
        }
        Ok(())
    }
}

impl Drop for NewFile {
    fn drop(&mut self) {
        // The parts of an upload that is neither completed nor aborted stay in the bucket, and are billed.
        if let (State::Multipart(upload), Ok(runtime)) = (self.take(), tokio::runtime::Handle::try_current()) {
            runtime.spawn(upload.abort());
        }
    }
}
