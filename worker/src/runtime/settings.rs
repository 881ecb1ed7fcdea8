//! How many cores and how much memory a worker uses, and the sizes that follow from that.

use std::path::Path;

const MIB: u64 = 1 << 20;

/// How much of its machine a worker uses.
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// The number of threads that decompress, parse and encode.
    pub threads: usize,
    /// The number of hours that are worked on at once.
    pub downloads: usize,
    /// The memory budget in bytes. It does not cover the duplicate check, or a record that is larger than a block.
    pub memory: u64,
}

impl Settings {
    /// Chooses each value that is not given to suit the machine, or the limits of the process's cgroup.
    pub fn new(threads: Option<usize>, downloads: Option<usize>, memory: Option<u64>) -> Settings {
        let threads = threads.unwrap_or_else(|| std::thread::available_parallelism().map_or(1, usize::from));
        // One download from the archive keeps about a sixth of a core busy, and is idle while its hour is converted.
        let downloads = downloads.unwrap_or((10 * threads).min(64));
        let memory = memory.unwrap_or_else(|| default_memory(threads));
        Settings { threads, downloads, memory }
    }

    /// How many blocks can be in memory at once. One for each thread is enough, because any thread can help to encode
    /// any block. A single thread gets two, so that it has work while one block waits between two stages.
    pub(super) fn block_count(self) -> usize {
        self.threads.max(2)
    }

    /// The largest block that the memory budget allows. A block becomes a row group, so larger blocks compress better
    /// and are faster to query.
    pub(super) fn block_size(self) -> usize {
        // A block with its rows and their encoding takes about six quarters of the block's size. Each download buffers
        // one quarter.
        let quarter_blocks = 6 * self.block_count() as u64 + self.downloads as u64;
        let available = self.memory.saturating_sub(64 * MIB);
        (available / quarter_blocks * 4).clamp(MIB, 32 * MIB) as usize
    }
}

fn default_memory(threads: usize) -> u64 {
    let wanted = (128 + 128 * threads as u64) * MIB;
    match cgroup_memory_limit() {
        Some(limit) => wanted.min(limit / 4 * 3),
        None => wanted,
    }
}

/// The lowest memory limit among this process's cgroup and its ancestors (cgroup v2), and the limit of cgroup v1.
fn cgroup_memory_limit() -> Option<u64> {
    let memberships = std::fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let own_group = memberships.lines().find_map(|line| line.strip_prefix("0::")).unwrap_or("/");
    let mut limit_files = vec!["/sys/fs/cgroup/memory/memory.limit_in_bytes".to_owned()];
    for group in Path::new(own_group).ancestors() {
        limit_files.push(format!("/sys/fs/cgroup{}/memory.max", group.display()));
    }
    limit_files.iter().filter_map(|path| read_number(path)).min()
}

fn read_number(path: &str) -> Option<u64> {
    std::fs::read_to_string(path).ok()?.trim().parse().ok()
}
