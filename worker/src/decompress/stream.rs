//! From a file's bytes to UTF-8 text. The bytes say how, never the name: people's copies have plain
//! JSON under `.gz`, and a server may compress a compressed file again.

use std::io::{self, BufRead, BufReader, Cursor, Read};

use encoding_rs::{Decoder, UTF_16BE, UTF_16LE};
use flate2::bufread::GzDecoder;

use crate::error::Fault;

const BUFFER: usize = 256 << 10;
const MAX_LAYERS: usize = 3;

type Stream = Box<dyn Read + Send>;

/// When its file says `WouldBlock`, so does it, and it can be read again later.
pub(crate) struct Inflater {
    stream: Stream,
    /// The first bytes of `stream`, until it is known to be text.
    magic: Option<Vec<u8>>,
    layers: usize,
}

impl Inflater {
    pub fn new(file: impl Read + Send + 'static) -> Inflater {
        Inflater { stream: Box::new(file), magic: Some(Vec::new()), layers: 0 }
    }

    /// Whether there was a checksum to say that the file is whole.
    pub fn is_compressed(&self) -> bool {
        self.layers > 0
    }

    /// Wraps the stream in what its first bytes ask for.
    fn unpack(&mut self, magic: &[u8]) -> Result<(), Fault> {
        let whole = Cursor::new(magic.to_vec()).chain(std::mem::replace(&mut self.stream, Box::new(io::empty())));
        let buffered = |whole| BufReader::with_capacity(BUFFER, whole);
        let foreign = |kind| Err(Fault::Content(format!("the file is {kind}; ghlake reads gzip, zstd and plain JSON")));
        let (stream, is_layer): (Stream, _) = match magic {
            [] if self.layers == 0 => return Err(Fault::Content("the file has zero bytes".into())),
            [0x1f, 0x8b, ..] | [0x1f] => (Box::new(Gzip(Some(GzDecoder::new(buffered(whole))))), true),
            [0x28, 0xb5, 0x2f, 0xfd] | [0x50..=0x5f, 0x2a, 0x4d, 0x18] => {
                (Box::new(zstd::Decoder::with_buffer(buffered(whole))?), true)
            }
            [0xff, 0xfe, 0, 0] | [0, 0, 0xfe, 0xff] => return foreign("UTF-32"),
            [b'P', b'K', 3, 4] => return foreign("a zip archive"),
            [b'B', b'Z', b'h', _] => return foreign("bzip2"),
            [0xfd, b'7', b'z', b'X'] => return foreign("xz"),
            [0xff, 0xfe, ..] | [1..=0x7f, 0, 1..=0x7f, 0] => (Utf16::boxed(buffered(whole), UTF_16LE), false),
            [0xfe, 0xff, ..] | [0, 1..=0x7f, 0, 1..=0x7f] => (Utf16::boxed(buffered(whole), UTF_16BE), false),
            _ => (Box::new(whole), false),
        };
        (self.stream, self.magic, self.layers) = (stream, is_layer.then(Vec::new), self.layers + usize::from(is_layer));
        if self.layers > MAX_LAYERS {
            return Err(Fault::Content(format!("the file is compressed more than {MAX_LAYERS} times over")));
        }
        Ok(())
    }
}

impl Read for Inflater {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        while let Some(magic) = &mut self.magic {
            self.stream.by_ref().take(4 - magic.len() as u64).read_to_end(magic)?;
            let magic = std::mem::take(magic);
            self.unpack(&magic)?;
        }
        self.stream.read(out)
    }
}

/// Inflates `file` in one step, which libdeflate does much faster than any library does it in pieces. Gives the
/// length of the text, if the file is one sound gzip member of JSON that fits. [`Inflater`] must judge any other.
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
            // The member stays while this may have to wait: it only says again that it has ended.
            let rest = member.get_mut();
            while let zeros @ 1.. = rest.fill_buf()?.iter().take_while(|byte| **byte == 0).count() {
                rest.consume(zeros);
            }
            let more = !rest.fill_buf()?.is_empty();
            self.0 = self.0.take().filter(|_| more).map(|member| GzDecoder::new(member.into_inner()));
        }
        Ok(0)
    }
}

struct Utf16<R> {
    source: R,
    decoder: Option<Decoder>,
    decoded: Cursor<Vec<u8>>,
}

impl<R: BufRead + Send + 'static> Utf16<R> {
    fn boxed(source: R, encoding: &'static encoding_rs::Encoding) -> Stream {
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

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    /// Runs dry before every byte.
    struct Trickle(Cursor<Vec<u8>>, bool);

    impl Read for Trickle {
        fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
            self.1 = !self.1 && !self.0.fill_buf()?.is_empty();
            if self.1 { Err(io::ErrorKind::WouldBlock.into()) } else { (&mut self.0).take(1).read(out) }
        }
    }

    fn gzip(bytes: &[u8]) -> Vec<u8> {
        let mut file = flate2::GzBuilder::new().filename("name").extra(*b"extra").write(Vec::new(), Default::default());
        file.write_all(bytes).unwrap();
        file.finish().unwrap()
    }

    fn trickled(file: &[u8]) -> Result<String, Fault> {
        let (mut inflater, mut text, mut waits) = (Inflater::new(Trickle(Cursor::new(file.into()), false)), vec![], 0);
        while let Err(error) = inflater.read_to_end(&mut text) {
            (error.kind() == io::ErrorKind::WouldBlock).then(|| waits += 1).ok_or(error)?;
        }
        assert!(waits > file.len() / 2);
        Ok(String::from_utf8(text).unwrap())
    }

    #[test]
    fn every_packing_can_wait_at_any_byte() {
        let text = "{\"a\":\"é😀\"}\n".repeat(40);
        let (start, end) = text.as_bytes().split_at(99);
        let zstd = |bytes: &[u8]| zstd::encode_all(bytes, 1).unwrap();
        let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let members = [gzip(start), vec![0; 3], gzip(b""), gzip(end), vec![0; 2]].concat();
        let frames = [zstd(start), zstd(end)].concat();
        for file in [text.clone().into(), gzip(&zstd(&gzip(&utf16))), members, frames] {
            assert_eq!(trickled(&file).as_ref(), Ok(&text));
        }
    }

    #[test]
    fn waiting_does_not_hide_a_cut() {
        let file = gzip(b"{\"a\":1}");
        for cut in 1..file.len() {
            assert_eq!(trickled(&file[..cut]), Err(Fault::Content("the compressed file is truncated".into())), "{cut}");
        }
    }
}
