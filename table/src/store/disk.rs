//! A folder as an object store whose writes survive a power cut.
//!
//! `LocalFileSystem` never syncs, and a log entry that is synced after it is visible may be built upon
//! and then lost. So every write here is: write a hidden file, sync it, link it into place, sync the folders.

use std::fs::{self, File};
use std::io::{self, Write};
use std::ops::Range;
use std::path::PathBuf;

use async_trait::async_trait;
use bytes::Bytes;
use futures::stream::BoxStream;
use futures::{FutureExt, StreamExt, TryStreamExt, future, stream};
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::{
    CopyOptions, Error, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta, ObjectStore, PutMode,
    PutMultipartOptions, PutOptions, PutPayload, PutResult, Result, UploadPart,
};

use super::direct::{self, Direct};

#[derive(Debug, Clone)]
pub(crate) struct Disk {
    root: PathBuf,
    reads: LocalFileSystem,
}

impl Disk {
    pub(crate) fn open(root: &std::path::Path) -> Result<Disk> {
        let root = root.canonicalize().map_err(failed)?;
        Ok(Disk { reads: LocalFileSystem::new_with_prefix(&root)?, root })
    }

    /// Makes the folder `root`, and makes that durable.
    pub(crate) fn create_root(root: &std::path::Path) -> io::Result<()> {
        let Some(parent) = root.parent().filter(|_| !root.is_dir()) else { return Ok(()) };
        Disk::create_root(parent)?;
        fs::create_dir_all(root)?;
        sync_folder(parent)
    }

    /// Blocks.
    pub(crate) fn stage(&self, location: &Path) -> Result<Staged> {
        let target = self.reads.path_to_filesystem(location)?;
        let hidden = target.with_file_name(format!(".{}.tmp", uuid::Uuid::new_v4().simple()));
        if let Some(folder) = target.parent() {
            fs::create_dir_all(folder).map_err(failed)?;
        }
        let file = File::create_new(&hidden).map_err(failed)?;
        Ok(Staged { file, direct: None, hidden, target, depth: location.parts().count() })
    }
}

/// A file that is being written under a hidden name. Dropping it removes that name.
#[derive(Debug)]
pub(crate) struct Staged {
    file: File,
    direct: Option<Direct>,
    hidden: PathBuf,
    target: PathBuf,
    /// How many folders lie between the file and the lake's parent.
    depth: usize,
}

impl Staged {
    /// Blocks.
    pub(crate) fn write(&mut self, mut bytes: &[u8]) -> Result<()> {
        if let Some(direct) = &mut self.direct {
            direct.write(&mut bytes);
            if bytes.is_empty() {
                return Ok(());
            }
        }
        self.end_direct()?;
        self.file.write_all(bytes).map_err(failed)
    }

    /// Says, before the first write, about how large each will be.
    pub(crate) fn expect_writes_of(&mut self, bytes: usize) {
        self.direct = if bytes >= direct::BUFFER { Direct::open(&self.hidden) } else { None };
    }

    fn end_direct(&mut self) -> Result<()> {
        self.direct.take().map_or(Ok(()), |direct| direct.end(&mut self.file)).map_err(failed)
    }

    /// Blocks until the file is visible and durable.
    pub(crate) fn publish(mut self, mode: &PutMode) -> Result<PutResult> {
        self.end_direct()?;
        self.file.sync_all().map_err(failed)?;
        let placed = match mode {
            PutMode::Overwrite => fs::rename(&self.hidden, &self.target),
            PutMode::Create => fs::hard_link(&self.hidden, &self.target),
            PutMode::Update(_) => Err(io::ErrorKind::Unsupported.into()),
        };
        placed.map_err(|error| match error.kind() {
            io::ErrorKind::AlreadyExists => {
                Error::AlreadyExists { path: self.target.display().to_string(), source: error.into() }
            }
            _ => failed(error),
        })?;
        let _ = fs::remove_file(&self.hidden);
        // Every folder up to the lake: another process may have made one and not yet synced it.
        self.target.ancestors().skip(1).take(self.depth).try_for_each(sync_folder).map_err(failed)?;
        Ok(PutResult { e_tag: None, version: None })
    }
}

impl Drop for Staged {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.hidden);
    }
}

fn sync_folder(folder: &std::path::Path) -> io::Result<()> {
    // Windows cannot open a folder as a file, and journals its changes by itself.
    if cfg!(windows) { Ok(()) } else { File::open(folder)?.sync_all() }
}

fn failed(error: io::Error) -> Error {
    Error::Generic { store: "disk", source: error.into() }
}

pub(super) async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(work).await?
}

impl std::fmt::Display for Disk {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.root.display().fmt(f)
    }
}

#[async_trait]
impl ObjectStore for Disk {
    async fn put_opts(&self, location: &Path, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        let (disk, location) = (self.clone(), location.clone());
        blocking(move || {
            let mut staged = disk.stage(&location)?;
            payload.iter().try_for_each(|bytes| staged.write(bytes))?;
            staged.publish(&options.mode)
        })
        .await
    }

    async fn put_multipart_opts(&self, location: &Path, _: PutMultipartOptions) -> Result<Box<dyn MultipartUpload>> {
        Ok(Box::new(Parts { disk: self.clone(), location: location.clone(), parts: Vec::new() }))
    }

    async fn get_opts(&self, location: &Path, options: GetOptions) -> Result<GetResult> {
        self.reads.get_opts(location, options).await
    }

    async fn get_ranges(&self, location: &Path, ranges: &[Range<u64>]) -> Result<Vec<Bytes>> {
        self.reads.get_ranges(location, ranges).await
    }

    fn delete_stream(&self, locations: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        self.reads.delete_stream(locations)
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.reads.list(prefix)
    }

    /// In order, as S3 lists and as the Delta kernel expects.
    fn list_with_offset(&self, prefix: Option<&Path>, offset: &Path) -> BoxStream<'static, Result<ObjectMeta>> {
        let sorted = self.reads.list_with_offset(prefix, offset).try_collect().map(|all: Result<Vec<ObjectMeta>>| {
            let mut all = all?;
            all.sort_unstable_by(|a, b| a.location.cmp(&b.location));
            Ok::<_, Error>(stream::iter(all).map(Ok))
        });
        stream::once(sorted).try_flatten().boxed()
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.reads.list_with_delimiter(prefix).await
    }

    async fn copy_opts(&self, _: &Path, _: &Path, _: CopyOptions) -> Result<()> {
        Err(Error::NotImplemented { operation: "copy".into(), implementer: self.to_string() })
    }
}

/// Only checkpoints are written in parts, and they are small enough to gather in memory.
#[derive(Debug)]
struct Parts {
    disk: Disk,
    location: Path,
    parts: Vec<Bytes>,
}

#[async_trait]
impl MultipartUpload for Parts {
    fn put_part(&mut self, data: PutPayload) -> UploadPart {
        self.parts.extend(data);
        future::ok(()).boxed()
    }

    async fn complete(&mut self) -> Result<PutResult> {
        self.disk.put_opts(&self.location, self.parts.drain(..).collect(), PutOptions::default()).await
    }

    async fn abort(&mut self) -> Result<()> {
        Ok(())
    }
}
