//! Decompresses gzip: as a stream, or much faster in one call if the whole file is in memory.

use std::io::{self, BufRead, Read};

use flate2::bufread::GzDecoder;

/// Decompresses `file` into `text` in one call, which libdeflate does much faster than any library does it as a stream.
///
/// Returns the length of the text if the file is exactly one valid gzip member, and its content is JSON that fits into
/// `text`. Any other file, valid or not, gives `None` and is left to the streaming decompressor.
pub(super) fn decompress_whole(file: &[u8], text: &mut [u8]) -> Option<usize> {
    // A gzip member ends with the length of its content.
    let length_field = file.last_chunk::<4>()?;
    let text = text.get_mut(..u32::from_le_bytes(*length_field) as usize)?;
    let length = libdeflater::Decompressor::new().gzip_decompress(file, text).ok()?;
    if length != text.len() {
        return None;
    }
    // libdeflate stops after the first member, and does not say where that ended. But that member ends with the same
    // four bytes as the file. If they occur nowhere else, it is the only member.
    let is_only_member = memchr::memmem::find(file, length_field) == Some(file.len() - length_field.len());
    (is_only_member && text.starts_with(b"{\"")).then_some(length)
}

/// Reads all members of a gzip file, and checks each against its CRC and length. Zeros after a member are padding, as
/// they are for the `gzip` command.
pub(super) struct GzipReader<R> {
    /// `None` after the last member.
    member: Option<GzDecoder<R>>,
}

impl<R: BufRead> GzipReader<R> {
    pub fn new(source: R) -> GzipReader<R> {
        GzipReader { member: Some(GzDecoder::new(source)) }
    }
}

impl<R: BufRead> Read for GzipReader<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        while let Some(member) = &mut self.member {
            let length = member.read(out)?;
            if length > 0 || out.is_empty() {
                return Ok(length);
            }
            // Looking at the next bytes can fail with `WouldBlock`, so the finished member stays in place until that
            // has succeeded. Reading from it again only returns 0 again.
            let rest = member.get_mut();
            skip_zeros(rest)?;
            let has_another_member = !rest.fill_buf()?.is_empty();
            self.member = match self.member.take() {
                Some(finished) if has_another_member => Some(GzDecoder::new(finished.into_inner())),
                _ => None,
            };
        }
        Ok(0)
    }
}

fn skip_zeros(source: &mut impl BufRead) -> io::Result<()> {
    loop {
        let zeros = source.fill_buf()?.iter().take_while(|byte| **byte == 0).count();
        if zeros == 0 {
            return Ok(());
        }
        source.consume(zeros);
    }
}
