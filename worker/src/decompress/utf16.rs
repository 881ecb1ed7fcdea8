//! Converts a stream of UTF-16 to UTF-8.

use std::io::{self, BufRead, Cursor, Read};

use encoding_rs::{Decoder, DecoderResult, Encoding};

/// Reads UTF-16 from `R`, and returns it as UTF-8 without a byte order mark.
pub(super) struct Utf16Reader<R> {
    source: R,
    /// `None` after the source has ended.
    decoder: Option<Decoder>,
    /// The UTF-8 that has been decoded and not read yet.
    decoded: Cursor<Vec<u8>>,
}

impl<R: BufRead> Utf16Reader<R> {
    pub fn new(source: R, encoding: &'static Encoding) -> Utf16Reader<R> {
        Utf16Reader { source, decoder: Some(encoding.new_decoder_with_bom_removal()), decoded: Cursor::default() }
    }
}

impl<R: BufRead> Read for Utf16Reader<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        while self.decoded.fill_buf()?.is_empty() {
            let Some(decoder) = &mut self.decoder else { break };
            let utf16 = self.source.fill_buf()?;
            let source_ended = utf16.is_empty();
            let mut utf8 = vec![0; 2 * utf16.len() + 16];
            let (result, read, written) = decoder.decode_to_utf8_without_replacement(utf16, &mut utf8, source_ended);
            utf8.truncate(written);
            if let DecoderResult::Malformed(..) = result {
                // This byte is invalid in UTF-8, so the parser repairs and reports the record like any other with bad
                // text.
                utf8.push(0xff);
            }
            self.source.consume(read);
            self.decoded = Cursor::new(utf8);
            if source_ended {
                self.decoder = None;
            }
        }
        self.decoded.read(out)
    }
}
