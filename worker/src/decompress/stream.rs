//! Reads a file of any supported format as a stream of UTF-8 text.
//!
//! The format is detected from the first bytes and never from the file's name. People's copies of the archive have
//! plain JSON in files named `.gz`, and a server may compress a compressed file a second time.

use std::io::{self, BufReader, Cursor, Read};

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE};

use crate::decompress::gzip::GzipReader;
use crate::decompress::utf16::Utf16Reader;
use crate::error::HourError;

const READ_BUFFER_BYTES: usize = 256 << 10;
/// How many bytes it takes to detect a format.
const MAGIC_BYTES: usize = 4;
const MAX_COMPRESSION_LAYERS: usize = 3;

/// Returns the text of a file. If reading the file fails with `WouldBlock`, so does this reader, and it can be read
/// again later.
pub(super) struct Decompressor {
    /// The file, wrapped in a decoder for each layer that has been detected so far.
    stream: Box<dyn Read + Send>,
    /// The first bytes of `stream`, while they are being collected to detect its format. `None` once it is known to be
    /// text.
    magic: Option<Vec<u8>>,
    compression_layers: usize,
}

enum Format {
    Gzip,
    Zstd,
    Utf16(&'static Encoding),
    Utf8,
}

impl Format {
    /// Detects the format from the first bytes of a stream. There are fewer than four only if the stream is that short.
    fn detect(magic: &[u8]) -> Result<Format, HourError> {
        let unsupported = match magic {
            [0x1f, 0x8b, ..] | [0x1f] => return Ok(Format::Gzip),
            // A zstd frame, or a skippable frame.
            [0x28, 0xb5, 0x2f, 0xfd] | [0x50..=0x5f, 0x2a, 0x4d, 0x18] => return Ok(Format::Zstd),
            [0xff, 0xfe, 0, 0] | [0, 0, 0xfe, 0xff] => "UTF-32",
            [b'P', b'K', 3, 4] => "a zip archive",
            [b'B', b'Z', b'h', _] => "bzip2",
            [0xfd, b'7', b'z', b'X'] => "xz",
            // A byte order mark, or two ASCII characters.
            [0xff, 0xfe, ..] | [1..=0x7f, 0, 1..=0x7f, 0] => return Ok(Format::Utf16(UTF_16LE)),
            [0xfe, 0xff, ..] | [0, 1..=0x7f, 0, 1..=0x7f] => return Ok(Format::Utf16(UTF_16BE)),
            _ => return Ok(Format::Utf8),
        };
        Err(HourError::BadContent(format!("the file is {unsupported}; ghlake reads gzip, zstd and plain JSON")))
    }
}

impl Decompressor {
    pub fn new(file: impl Read + Send + 'static) -> Decompressor {
        Decompressor { stream: Box::new(file), magic: Some(Vec::new()), compression_layers: 0 }
    }

    /// Whether the file is compressed. If it is, a checksum shows whether it is complete.
    pub fn is_compressed(&self) -> bool {
        self.compression_layers > 0
    }

    /// Wraps the stream in the decoder for its format. `magic` is the bytes that have been read from it already.
    fn add_decoder(&mut self, magic: Vec<u8>) -> Result<(), HourError> {
        if magic.is_empty() && !self.is_compressed() {
            return Err(HourError::BadContent("the file has zero bytes".into()));
        }
        let format = Format::detect(&magic)?;
        let rest = std::mem::replace(&mut self.stream, Box::new(io::empty()));
        let source = Cursor::new(magic).chain(rest);
        let buffered = |source| BufReader::with_capacity(READ_BUFFER_BYTES, source);
        self.stream = match format {
            Format::Gzip => Box::new(GzipReader::new(buffered(source))),
            Format::Zstd => Box::new(zstd::Decoder::with_buffer(buffered(source))?),
            Format::Utf16(encoding) => Box::new(Utf16Reader::new(buffered(source), encoding)),
            Format::Utf8 => Box::new(source),
        };
        if matches!(format, Format::Gzip | Format::Zstd) {
            // The decompressed bytes can be in any format again.
            self.magic = Some(Vec::new());
            self.compression_layers += 1;
        }
        if self.compression_layers > MAX_COMPRESSION_LAYERS {
            let message = format!("the file is compressed more than {MAX_COMPRESSION_LAYERS} times over");
            return Err(HourError::BadContent(message));
        }
        Ok(())
    }
}

impl Read for Decompressor {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        while let Some(magic) = &mut self.magic {
            let missing = MAGIC_BYTES - magic.len();
            self.stream.by_ref().take(missing as u64).read_to_end(magic)?;
            let magic = self.magic.take().unwrap_or_default();
            self.add_decoder(magic)?;
        }
        self.stream.read(out)
    }
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, Write};

    use super::*;

    /// Returns one byte at a time, and `WouldBlock` before each.
    struct StallingReader {
        bytes: Cursor<Vec<u8>>,
        stalled: bool,
    }

    impl Read for StallingReader {
        fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
            self.stalled = !self.stalled && !self.bytes.fill_buf()?.is_empty();
            if self.stalled { Err(io::ErrorKind::WouldBlock.into()) } else { (&mut self.bytes).take(1).read(out) }
        }
    }

    fn gzip(bytes: &[u8]) -> Vec<u8> {
        let mut file = flate2::GzBuilder::new().filename("name").extra(*b"extra").write(Vec::new(), Default::default());
        file.write_all(bytes).unwrap();
        file.finish().unwrap()
    }

    fn read_with_stalls(file: &[u8]) -> Result<String, HourError> {
        let mut decompressor = Decompressor::new(StallingReader { bytes: Cursor::new(file.into()), stalled: false });
        let mut text = Vec::new();
        let mut stalls = 0;
        while let Err(error) = decompressor.read_to_end(&mut text) {
            if error.kind() != io::ErrorKind::WouldBlock {
                return Err(error.into());
            }
            stalls += 1;
        }
        assert!(stalls > file.len() / 2);
        Ok(String::from_utf8(text).unwrap())
    }

    #[test]
    fn every_format_can_stall_at_any_byte() {
        let text = "{\"a\":\"é😀\"}\n".repeat(40);
        let (start, end) = text.as_bytes().split_at(99);
        let zstd = |bytes: &[u8]| zstd::encode_all(bytes, 1).unwrap();
        let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let members = [gzip(start), vec![0; 3], gzip(b""), gzip(end), vec![0; 2]].concat();
        let frames = [zstd(start), zstd(end)].concat();
        for file in [text.clone().into(), gzip(&zstd(&gzip(&utf16))), members, frames] {
            assert_eq!(read_with_stalls(&file).as_ref(), Ok(&text));
        }
    }

    #[test]
    fn stalls_do_not_hide_truncation() {
        let file = gzip(b"{\"a\":1}");
        for length in 1..file.len() {
            let expected = Err(HourError::BadContent("the compressed file is truncated".into()));
            assert_eq!(read_with_stalls(&file[..length]), expected, "{length}");
        }
    }
}
