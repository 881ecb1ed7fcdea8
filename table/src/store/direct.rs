//! Writing a large file past the page cache, on Linux. It is synced at once and seldom read soon, so filling the
//! cache would only cost time and push out what readers need.

use std::fs::File;
use std::io::{self, Seek, SeekFrom, Write};
use std::path::Path;
use std::sync::{Mutex, PoisonError};

/// What disks ask of a direct write's address, offset and length.
const ALIGN: usize = 4096;
/// A direct write waits for the disk, so small ones would be slow.
pub(super) const BUFFER: usize = 1 << 20;

static SPARE: Mutex<Vec<Vec<u8>>> = Mutex::new(Vec::new());

/// A second way into an empty file. What it cannot write goes the ordinary way, which also reports any real error.
#[derive(Debug)]
pub(super) struct Direct {
    file: File,
    written: u64,
    /// Less than `ALIGN` bytes, which wait for more.
    tail: Vec<u8>,
}

impl Direct {
    /// `None` if the file system has no direct writes.
    pub fn open(path: &Path) -> Option<Direct> {
        let mut options = File::options();
        #[cfg(target_os = "linux")]
        std::os::unix::fs::OpenOptionsExt::custom_flags(options.write(true), libc::O_DIRECT);
        // Elsewhere it asks for no access, and so fails.
        let file = options.create(false).open(path).ok()?;
        Some(Direct { file, written: 0, tail: Vec::new() })
    }

    /// Takes `bytes` from their front. Any that are left were refused, and then only [`Direct::end`] may follow.
    pub fn write(&mut self, bytes: &mut &[u8]) {
        let spare = SPARE.lock().unwrap_or_else(PoisonError::into_inner).pop();
        let mut memory = spare.unwrap_or_else(|| vec![0; BUFFER + ALIGN]);
        let start = memory.as_ptr().addr().wrapping_neg() % ALIGN;
        while let count @ ALIGN.. = (self.tail.len() + bytes.len()).min(BUFFER) / ALIGN * ALIGN {
            let (buffer, (taken, rest)) = (&mut memory[start..start + count], bytes.split_at(count - self.tail.len()));
            buffer[..self.tail.len()].copy_from_slice(&self.tail);
            buffer[self.tail.len()..].copy_from_slice(taken);
            if self.file.write_all(buffer).is_err() {
                return;
            }
            self.tail.clear();
            (self.written, *bytes) = (self.written + count as u64, rest);
        }
        self.tail.extend_from_slice(std::mem::take(bytes));
        SPARE.lock().unwrap_or_else(PoisonError::into_inner).push(memory);
    }

    /// Hands over to `ordinary`, which is the same file.
    pub fn end(self, ordinary: &mut File) -> io::Result<()> {
        ordinary.seek(SeekFrom::Start(self.written))?;
        ordinary.write_all(&self.tail)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn after_a_refused_write_the_ordinary_way_goes_on_at_the_right_byte() {
        let mut file = tempfile::NamedTempFile::new().unwrap();
        let content: Vec<u8> = (0..3 * ALIGN + 77).map(|at| (at % 251) as u8).collect();
        let (mut first, mut second) = content.split_at(ALIGN + 5);
        let mut direct = Direct { file: file.reopen().unwrap(), written: 0, tail: Vec::new() };
        direct.write(&mut first);
        direct.file = File::open(&file).unwrap();
        direct.write(&mut second);
        assert_eq!((first.len(), second.len()), (0, 2 * ALIGN + 72), "the second write is to be refused");
        direct.end(file.as_file_mut()).unwrap();
        file.write_all(second).unwrap();
        assert_eq!(std::fs::read(&file).unwrap(), content);
    }
}
