//! Writes a large file with `O_DIRECT` on Linux, bypassing the page cache.
//!
//! A data file is synced at once and seldom read soon, so caching it would cost time and evict what readers need.

use std::fs::File;
use std::io::{self, Seek, SeekFrom, Write};
use std::path::Path;
use std::sync::{Mutex, PoisonError};

/// The address, offset and length of a direct write must be multiples of this.
const ALIGNMENT: usize = 4096;
/// A direct write waits for the disk, so small ones would be slow.
pub(crate) const BUFFER_SIZE: usize = 1 << 20;

/// Buffers that are not in use, kept so that each write does not allocate one.
static BUFFER_POOL: Mutex<Vec<Vec<u8>>> = Mutex::new(Vec::new());

/// An `O_DIRECT` handle on an empty file.
///
/// If a write fails, the caller falls back to buffered writes, which report the error if it is a real one.
#[derive(Debug)]
pub(super) struct DirectWriter {
    file: File,
    written: u64,
    /// The last bytes given, which are fewer than `ALIGNMENT` and so cannot be written yet.
    remainder: Vec<u8>,
}

impl DirectWriter {
    /// Returns `None` if the file system does not support direct I/O.
    pub fn open(path: &Path) -> Option<DirectWriter> {
        let mut options = File::options();
        #[cfg(target_os = "linux")]
        std::os::unix::fs::OpenOptionsExt::custom_flags(options.write(true), libc::O_DIRECT);
        // On other systems the options ask for neither reading nor writing, so opening fails.
        let file = options.create(false).open(path).ok()?;
        Some(DirectWriter { file, written: 0, remainder: Vec::new() })
    }

    /// Writes `bytes` and advances the slice past what was accepted.
    ///
    /// If any bytes are left, the write failed, and the only call that may follow is [`DirectWriter::finish`].
    pub fn write(&mut self, bytes: &mut &[u8]) {
        let pooled = BUFFER_POOL.lock().unwrap_or_else(PoisonError::into_inner).pop();
        let mut memory = pooled.unwrap_or_else(|| vec![0; BUFFER_SIZE + ALIGNMENT]);
        let start = memory.as_ptr().addr().wrapping_neg() % ALIGNMENT;
        while self.remainder.len() + bytes.len() >= ALIGNMENT {
            let count = (self.remainder.len() + bytes.len()).min(BUFFER_SIZE) / ALIGNMENT * ALIGNMENT;
            let buffer = &mut memory[start..start + count];
            let (taken, rest) = bytes.split_at(count - self.remainder.len());
            buffer[..self.remainder.len()].copy_from_slice(&self.remainder);
            buffer[self.remainder.len()..].copy_from_slice(taken);
            if self.file.write_all(buffer).is_err() {
                return;
            }
            self.remainder.clear();
            self.written += count as u64;
            *bytes = rest;
        }
        self.remainder.extend_from_slice(std::mem::take(bytes));
        BUFFER_POOL.lock().unwrap_or_else(PoisonError::into_inner).push(memory);
    }

    /// Writes the remainder through `buffered`, an ordinary handle on the same file, and leaves it at the end.
    pub fn finish(self, buffered: &mut File) -> io::Result<()> {
        buffered.seek(SeekFrom::Start(self.written))?;
        buffered.write_all(&self.remainder)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn after_a_failed_direct_write_buffered_writes_continue_at_the_right_byte() {
        let mut file = tempfile::NamedTempFile::new().unwrap();
        let content: Vec<u8> = (0..3 * ALIGNMENT + 77).map(|at| (at % 251) as u8).collect();
        let (mut first, mut second) = content.split_at(ALIGNMENT + 5);
        let mut direct = DirectWriter { file: file.reopen().unwrap(), written: 0, remainder: Vec::new() };
        direct.write(&mut first);
        direct.file = File::open(&file).unwrap();
        direct.write(&mut second);
        assert_eq!((first.len(), second.len()), (0, 2 * ALIGNMENT + 72), "the second write should have failed");
        direct.finish(file.as_file_mut()).unwrap();
        file.write_all(second).unwrap();
        assert_eq!(std::fs::read(&file).unwrap(), content);
    }
}
