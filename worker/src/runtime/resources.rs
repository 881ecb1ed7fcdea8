//! The threads and the memory that all hours of a worker share.

use std::sync::{Arc, Mutex, PoisonError};

use memmap2::MmapMut;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::error::HourError;
use crate::runtime::settings::Settings;
use crate::runtime::thread_pool::ThreadPool;

const HUGE_PAGE_BYTES: usize = 2 << 20;

/// A worker's thread pool, and the limits on blocks and row groups that bound its memory.
pub(crate) struct Resources {
    pub settings: Settings,
    /// The most text that a block can hold, in bytes.
    pub block_size: usize,
    pub pool: ThreadPool,
    block_permits: Arc<Semaphore>,
    row_group_permits: Arc<Semaphore>,
    /// The memory of blocks that are not in use. It is reused because the kernel has to zero fresh memory.
    free_list: Arc<Mutex<Vec<MmapMut>>>,
}

impl Resources {
    /// Starts the threads. The memory of a block is allocated when it is first needed.
    pub fn new(settings: Settings) -> Resources {
        Resources {
            settings,
            block_size: settings.block_size(),
            pool: ThreadPool::new(settings.threads),
            block_permits: Arc::new(Semaphore::new(settings.block_count())),
            row_group_permits: Arc::new(Semaphore::new(3 * settings.block_count())),
            free_list: Arc::default(),
        }
    }

    /// Waits until one more unwritten row group is allowed. The caller keeps the permit until the row group is written,
    /// so that a slow lake slows the conversion down instead of filling the memory.
    pub async fn reserve_row_group(&self) -> OwnedSemaphorePermit {
        acquire(&self.row_group_permits).await
    }

    /// About how many compressed bytes it takes to fill a block with text.
    pub fn compressed_block_size(&self) -> usize {
        self.block_size / 6
    }

    /// Waits until one more block is allowed, and returns the memory for it.
    pub async fn block_buffer(&self) -> Result<BlockBuffer, HourError> {
        let permit = acquire(&self.block_permits).await;
        let reused = self.free_list.lock().unwrap_or_else(PoisonError::into_inner).pop();
        let memory = match reused {
            Some(memory) => memory,
            None => map_memory(self.block_size + self.compressed_block_size())?,
        };
        Ok(BlockBuffer {
            memory: Some(memory),
            text_size: self.block_size,
            compressed_size: self.compressed_block_size(),
            free_list: self.free_list.clone(),
            _permit: permit,
        })
    }
}

/// Allocates at least `bytes`, in huge pages if the system has them. That avoids a page fault for every 4 KiB.
fn map_memory(bytes: usize) -> Result<MmapMut, HourError> {
    let memory = MmapMut::map_anon(bytes.next_multiple_of(HUGE_PAGE_BYTES))
        .map_err(|error| HourError::Blocked(format!("cannot get memory; lower --memory: {error}")))?;
    #[cfg(target_os = "linux")]
    let _ = memory.advise(memmap2::Advice::HugePage);
    Ok(memory)
}

async fn acquire(semaphore: &Arc<Semaphore>) -> OwnedSemaphorePermit {
    semaphore.clone().acquire_owned().await.expect("these semaphores are never closed")
}

/// The memory of one block. Dropping it returns the memory to the worker's free list.
pub(crate) struct BlockBuffer {
    /// `None` only while the buffer is being dropped.
    memory: Option<MmapMut>,
    text_size: usize,
    compressed_size: usize,
    free_list: Arc<Mutex<Vec<MmapMut>>>,
    _permit: OwnedSemaphorePermit,
}

impl BlockBuffer {
    /// Returns the space for the block's text, and the space for a compressed file that is decompressed in one call.
    pub fn split_mut(&mut self) -> (&mut [u8], &mut [u8]) {
        match &mut self.memory {
            Some(memory) => memory[..self.text_size + self.compressed_size].split_at_mut(self.text_size),
            None => Default::default(),
        }
    }
}

impl AsRef<[u8]> for BlockBuffer {
    fn as_ref(&self) -> &[u8] {
        self.memory.as_deref().unwrap_or_default()
    }
}

impl Drop for BlockBuffer {
    fn drop(&mut self) {
        self.free_list.lock().unwrap_or_else(PoisonError::into_inner).extend(self.memory.take());
    }
}
