//! The cores and the memory that all hours of a worker share.

use std::sync::{Arc, Mutex, PoisonError};

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::error::Fault;
use crate::threads::Threads;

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
        // One stream from the archive feeds about a sixth of a core.
        let downloads = downloads.unwrap_or((6 * threads).min(64));
        let plenty = (128 + 128 * threads as u64) * MIB;
        let memory = memory.unwrap_or_else(|| cgroup_memory().map_or(plenty, |limit| plenty.min(limit / 4 * 3)));
        Settings { threads, downloads, memory }
    }

    /// One for each thread, and one that is being filled.
    fn blocks(self) -> usize {
        self.threads + 1
    }

    /// A block costs about half as much again for its rows and their encoding, and each download
    /// buffers a third of one. A block becomes a row group, so larger ones read and compress better.
    fn block_size(self) -> usize {
        let sixths = 9 * self.blocks() as u64 + 2 * self.downloads as u64;
        (self.memory.saturating_sub(64 * MIB) / sixths * 6).clamp(MIB, 32 * MIB) as usize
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

type Spare = Arc<Mutex<Vec<(Vec<u8>, Vec<u8>)>>>;

pub(crate) struct Resources {
    pub settings: Settings,
    pub block_size: usize,
    threads: Threads,
    cores: Arc<Semaphore>,
    blocks: Arc<Semaphore>,
    /// Blocks that are not in use. Fresh memory costs a page fault for every 4 KiB.
    spare: Spare,
}

impl Resources {
    pub fn new(settings: Settings) -> Resources {
        Resources {
            settings,
            block_size: settings.block_size(),
            threads: Threads::new(settings.threads),
            cores: Semaphore::new(settings.threads).into(),
            blocks: Semaphore::new(settings.blocks()).into(),
            spare: Arc::default(),
        }
    }

    /// The right to keep one core busy.
    pub async fn core(&self) -> OwnedSemaphorePermit {
        acquire(&self.cores).await
    }

    /// Runs `work` off the async threads, once a core is free.
    pub async fn compute<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> Result<T, Fault> {
        let core = self.core().await;
        let work = move || {
            let _core = core;
            work()
        };
        self.threads.run(work).await
    }

    /// Waits until there is room for another block.
    pub async fn buffer(&self) -> Buffer {
        let room = acquire(&self.blocks).await;
        let spare = self.spare.lock().unwrap_or_else(PoisonError::into_inner).pop();
        let (bytes, packed) = spare.unwrap_or_else(|| (vec![0; self.block_size], Vec::new()));
        Buffer { bytes, packed, spare: self.spare.clone(), _room: room }
    }
}

async fn acquire(semaphore: &Arc<Semaphore>) -> OwnedSemaphorePermit {
    semaphore.clone().acquire_owned().await.expect("these semaphores are never closed")
}

/// The memory of one block. It goes back to the worker when it is dropped.
pub(crate) struct Buffer {
    pub bytes: Vec<u8>,
    /// Room for a small file before it is inflated.
    pub packed: Vec<u8>,
    spare: Spare,
    _room: OwnedSemaphorePermit,
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        self.spare
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .push((std::mem::take(&mut self.bytes), std::mem::take(&mut self.packed)));
    }
}
