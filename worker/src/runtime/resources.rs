//! The cores and the memory that all hours of a worker share.

use std::sync::{Arc, Mutex, PoisonError};

use memmap2::MmapMut;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::error::Fault;
use crate::runtime::thread_pool::Threads;

const MIB: u64 = 1 << 20;

/// How much of its machine a worker uses.
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// Threads that inflate, decode and encode at once.
    pub threads: usize,
    /// Hours in flight.
    pub downloads: usize,
    /// In bytes. The duplicate check, and a record larger than a block, come on top.
    pub memory: u64,
}

impl Settings {
    /// Fills in what is not given from the machine, or from the limits of the process's cgroup.
    pub fn new(threads: Option<usize>, downloads: Option<usize>, memory: Option<u64>) -> Settings {
        let threads = threads.unwrap_or_else(|| std::thread::available_parallelism().map_or(1, usize::from));
        // One stream from the archive feeds about a sixth of a core, and rests while its hour is being converted.
        let downloads = downloads.unwrap_or((10 * threads).min(64));
        let plenty = (128 + 128 * threads as u64) * MIB;
        let memory = memory.unwrap_or_else(|| cgroup_memory().map_or(plenty, |limit| plenty.min(limit / 4 * 3)));
        Settings { threads, downloads, memory }
    }

    /// One for each thread, as any thread can help to encode any block. A single thread has two, so that it finds
    /// work while a block is between two stages.
    fn blocks(self) -> usize {
        self.threads.max(2)
    }

    /// A block costs about half as much again for its rows and their encoding, and each download
    /// buffers a quarter of one. A block becomes a row group, so larger ones read and compress better.
    fn block_size(self) -> usize {
        let quarters = 6 * self.blocks() as u64 + self.downloads as u64;
        (self.memory.saturating_sub(64 * MIB) / quarters * 4).clamp(MIB, 32 * MIB) as usize
    }
}

fn cgroup_memory() -> Option<u64> {
    let own = std::fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let own = own.lines().find_map(|line| line.strip_prefix("0::")).unwrap_or("/");
    let limits =
        std::path::Path::new(own).ancestors().map(|group| format!("/sys/fs/cgroup{}/memory.max", group.display()));
    let limits = limits.chain(["/sys/fs/cgroup/memory/memory.limit_in_bytes".into()]);
    limits.filter_map(|path| std::fs::read_to_string(path).ok()?.trim().parse().ok()).min()
}

pub(crate) struct Resources {
    pub settings: Settings,
    pub block_size: usize,
    pub threads: Threads,
    blocks: Arc<Semaphore>,
    groups: Arc<Semaphore>,
    /// Blocks that are not in use. Fresh memory must be cleared first.
    spare: Arc<Mutex<Vec<MmapMut>>>,
}

impl Resources {
    pub fn new(settings: Settings) -> Resources {
        keep_freed_memory();
        Resources {
            settings,
            block_size: settings.block_size(),
            threads: Threads::new(settings.threads),
            blocks: Semaphore::new(settings.blocks()).into(),
            groups: Semaphore::new(3 * settings.blocks()).into(),
            spare: Arc::default(),
        }
    }

    /// Waits until there is room for another row group that is not written yet, so that a slow lake holds the work up
    /// and does not fill the memory.
    pub async fn unwritten_group(&self) -> OwnedSemaphorePermit {
        acquire(&self.groups).await
    }

    /// The size of a compressed file whose text about fills a block.
    pub fn small_file(&self) -> usize {
        self.block_size / 6
    }

    /// Waits until there is room for another block.
    pub async fn buffer(&self) -> Result<Buffer, Fault> {
        let room = acquire(&self.blocks).await;
        let spare = self.spare.lock().unwrap_or_else(PoisonError::into_inner).pop();
        let memory = spare.map_or_else(|| map(self.block_size + self.small_file()), Ok)?;
        Ok(Buffer {
            memory: Some(memory),
            sizes: (self.block_size, self.small_file()),
            spare: self.spare.clone(),
            _room: room,
        })
    }
}

/// glibc hands freed memory back to the system, only to fault it in again for the next block, unless it has seen a
/// larger allocation freed: see `M_MMAP_THRESHOLD` in mallopt(3). This one is never touched.
fn keep_freed_memory() {
    drop(std::hint::black_box(Vec::<u8>::with_capacity(16 << 20)));
}

/// In huge pages where the system has them, which spares a page fault for every 4 KiB.
fn map(bytes: usize) -> Result<MmapMut, Fault> {
    let memory = MmapMut::map_anon(bytes.next_multiple_of(2 << 20));
    let memory = memory.map_err(|error| Fault::Blocked(format!("cannot get memory; lower --memory: {error}")))?;
    #[cfg(target_os = "linux")]
    let _ = memory.advise(memmap2::Advice::HugePage);
    Ok(memory)
}

async fn acquire(semaphore: &Arc<Semaphore>) -> OwnedSemaphorePermit {
    semaphore.clone().acquire_owned().await.expect("these semaphores are never closed")
}

/// The memory of one block. It goes back to the worker when it is dropped.
pub(crate) struct Buffer {
    memory: Option<MmapMut>,
    sizes: (usize, usize),
    spare: Arc<Mutex<Vec<MmapMut>>>,
    _room: OwnedSemaphorePermit,
}

impl Buffer {
    /// The block, and room for a small file before it is inflated.
    pub fn parts(&mut self) -> (&mut [u8], &mut [u8]) {
        let (block, file) = self.sizes;
        self.memory.as_mut().map(|memory| memory[..block + file].split_at_mut(block)).unwrap_or_default()
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        self.memory.as_deref().unwrap_or_default()
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        self.spare.lock().unwrap_or_else(PoisonError::into_inner).extend(self.memory.take());
    }
}
