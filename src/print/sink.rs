//! Where a long result goes.

use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use crate::failure::{Failure, Result};

/// Stdout, or a file that gets its name only when it is complete.
pub struct Sink {
    out: BufWriter<Box<dyn Write + Send>>,
    staged: Option<(tempfile::TempPath, PathBuf)>,
    /// Writers turn I/O errors into text, so the first one is kept here.
    error: Option<io::Error>,
}

impl Sink {
    pub fn open(path: Option<&Path>) -> Result<Sink> {
        let sink = |out, staged| Sink { out: BufWriter::with_capacity(1 << 20, out), staged, error: None };
        let Some(path) = path else { return Ok(sink(Box::new(io::stdout()), None)) };
        let unwritable =
            |error: io::Error| Failure::usage(format!("cannot write {}: {}", path.display(), error.kind()));
        // A device or a pipe must not be replaced by a file.
        if path.exists() && !path.is_file() || path.is_symlink() {
            return Ok(sink(Box::new(std::fs::File::create(path).map_err(unwritable)?), None));
        }
        let folder = path.parent().filter(|folder| *folder != "").unwrap_or(Path::new("."));
        let (file, hidden) = tempfile::Builder::new()
            .make_in(folder, |it| std::fs::File::create_new(it))
            .map_err(unwritable)?
            .into_parts();
        Ok(sink(Box::new(file), Some((hidden, path.into()))))
    }

    pub fn finish(mut self, written: Result) -> Result {
        let flushed = self.flush();
        if let Some(error) = self.error {
            return Err(error.into());
        }
        written.and(flushed.map_err(Failure::from))?;
        self.staged.map_or(Ok(()), |(hidden, path)| Ok(hidden.persist(path).map_err(io::Error::from)?))
    }

    fn noting<T>(&mut self, outcome: io::Result<T>) -> io::Result<T> {
        outcome.map_err(|error| self.error.get_or_insert(error).kind().into())
    }
}

impl Write for Sink {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = self.out.write_all(bytes).map(|()| bytes.len());
        self.noting(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        let flushed = self.out.flush();
        self.noting(flushed)
    }
}
