//! From a file's bytes to UTF-8 text. The bytes say how, never the name: people's copies have plain
//! JSON under `.gz`, and a server may compress a compressed file again.

use std::io::{self, BufRead, BufReader, Cursor, Read};

use encoding_rs::{Decoder, UTF_16BE, UTF_16LE};
use flate2::bufread::GzDecoder;

use crate::error::Fault;

const BUFFER: usize = 256 << 10;
const MAX_LAYERS: usize = 3;

pub(crate) struct Inflated<'a> {
    pub text: Box<dyn Read + 'a>,
    /// Whether there was a checksum to say that the file is whole.
    pub compressed: bool,
}

pub(crate) fn inflate<'a>(file: impl Read + 'a) -> Result<Inflated<'a>, Fault> {
    let mut stream: Box<dyn Read + 'a> = Box::new(file);
    for layer in 0..=MAX_LAYERS {
        let mut magic = Vec::new();
        stream.by_ref().take(4).read_to_end(&mut magic)?;
        let whole = Cursor::new(magic.clone()).chain(stream);
        let buffered = |whole| BufReader::with_capacity(BUFFER, whole);
        let text = |text| Ok(Inflated { text, compressed: layer > 0 });
        let foreign = |kind| Err(Fault::Content(format!("the file is {kind}; ghlake reads gzip, zstd and plain JSON")));
        stream = match magic[..] {
            [] if layer == 0 => return Err(Fault::Content("the file has zero bytes".into())),
            [0x1f, 0x8b, ..] | [0x1f] => Box::new(Gzip(Some(GzDecoder::new(buffered(whole))))),
            [0x28, 0xb5, 0x2f, 0xfd] | [0x50..=0x5f, 0x2a, 0x4d, 0x18] => {
                Box::new(zstd::Decoder::with_buffer(buffered(whole))?)
            }
            [0xff, 0xfe, 0, 0] | [0, 0, 0xfe, 0xff] => return foreign("UTF-32"),
            [b'P', b'K', 3, 4] => return foreign("a zip archive"),
            [b'B', b'Z', b'h', _] => return foreign("bzip2"),
            [0xfd, b'7', b'z', b'X'] => return foreign("xz"),
            [0xff, 0xfe, ..] | [1..=0x7f, 0, 1..=0x7f, 0] => return text(Utf16::boxed(buffered(whole), UTF_16LE)),
            [0xfe, 0xff, ..] | [0, 1..=0x7f, 0, 1..=0x7f] => return text(Utf16::boxed(buffered(whole), UTF_16BE)),
            _ => return text(Box::new(whole)),
        };
    }
    Err(Fault::Content(format!("the file is compressed more than {MAX_LAYERS} times over")))
}

/// Inflates `file` in one step, which libdeflate does much faster than any library does it in pieces. Gives the
/// length of the text, if the file is one sound gzip member of JSON that fits. [`inflate`] must judge any other.
pub(crate) fn inflate_whole(file: &[u8], text: &mut [u8]) -> Option<usize> {
    let stated = file.last_chunk::<4>()?;
    let text = text.get_mut(..u32::from_le_bytes(*stated) as usize)?;
    let length = libdeflater::Decompressor::new().gzip_decompress(file, text).ok()?;
    // libdeflate stops after one member, without saying where. That member ends in its length, so if those bytes
    // are nowhere but at the file's end, there is no other.
    let only_member = length == text.len() && memchr::memmem::find(file, stated) == Some(file.len() - stated.len());
    (only_member && text.starts_with(b"{\"")).then_some(length)
}

/// All members of a gzip file, each checked against its CRC and length. Zeros after a member are
/// padding, as they are to `gzip` itself.
struct Gzip<R>(Option<GzDecoder<R>>);

impl<R: BufRead> Read for Gzip<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        while let Some(member) = &mut self.0 {
            match member.read(out)? {
                0 if !out.is_empty() => {}
                read => return Ok(read),
            }
            let Some(mut rest) = self.0.take().map(GzDecoder::into_inner) else { break };
            while let zeros @ 1.. = rest.fill_buf()?.iter().take_while(|byte| **byte == 0).count() {
                rest.consume(zeros);
            }
            if !rest.fill_buf()?.is_empty() {
                self.0 = Some(GzDecoder::new(rest));
            }
        }
        Ok(0)
    }
}

struct Utf16<R> {
    source: R,
    decoder: Option<Decoder>,
    decoded: Cursor<Vec<u8>>,
}

impl<'a, R: BufRead + 'a> Utf16<R> {
    fn boxed(source: R, encoding: &'static encoding_rs::Encoding) -> Box<dyn Read + 'a> {
        Box::new(Utf16 { source, decoder: Some(encoding.new_decoder_with_bom_removal()), decoded: Cursor::default() })
    }
}

impl<R: BufRead> Read for Utf16<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        while let (Some(decoder), true) = (&mut self.decoder, self.decoded.fill_buf()?.is_empty()) {
            let units = self.source.fill_buf()?;
            let mut text = vec![0; 2 * units.len() + 16];
            let last = units.is_empty();
            let (result, read, written) = decoder.decode_to_utf8_without_replacement(units, &mut text, last);
            text.truncate(written);
            if let encoding_rs::DecoderResult::Malformed(..) = result {
                // Not UTF-8 either, so the record is repaired and reported like any with such a byte.
                text.push(0xff);
            }
            self.source.consume(read);
            self.decoded = Cursor::new(text);
            self.decoder.take_if(|_| last);
        }
        self.decoded.read(out)
    }
}
