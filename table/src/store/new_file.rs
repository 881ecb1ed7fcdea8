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
            let mut staged = if let State::Staged(staged) = state {
                staged
            } else {
                let mut staged = disk.stage(&path)?;
                staged.expect_writes_of(bytes.len());
                staged
            };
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::direct::BUFFER;

    #[tokio::test]
    async fn a_file_on_disk_is_its_writes_whatever_their_sizes() {
        let folder = tempfile::tempdir().unwrap();
        let lake = Lake::open(folder.path().to_str().unwrap()).unwrap();
        for sizes in [&[BUFFER][..], &[BUFFER + 1, 0, 4094, 1, 1, 2 * BUFFER + 4095, 9], &[5, BUFFER]] {
            let content: Bytes = (0..sizes.iter().sum()).map(|at: usize| (at % 251) as u8).collect();
            let (mut file, mut rest) = (NewFile::new(&lake, "file".into()), content.clone());
            for size in sizes {
                file.write(rest.split_to(*size)).await.unwrap();
            }
            assert_eq!(file.finish().await.unwrap(), content.len() as u64);
            assert!(std::fs::read(folder.path().join("file")).unwrap() == content, "{sizes:?}");
        }
    }
}
