//! Encodes the data pages of a string column.
//!
//! Strings are nearly all of an hour's bytes, and the Parquet crate's own writer copies each of them four times. Here a
//! string is copied once, into a reused buffer that zstd compresses directly.

use std::io;

use parquet::basic::Encoding;
use parquet::column::page::{CompressedPage, Page};
use parquet::schema::types::ColumnDescPtr;

use crate::encode::bounds::Bound;
use crate::encode::page_compressor::{MAX_IDLE_BUFFER_BYTES, PageCompressor};
use crate::parse::row::{StringBuffers, StringRef};

/// A page ends after this many rows.
pub(super) const PAGE_ROWS: usize = 4096;
/// A page also ends once its values have this size. It is small enough for the page and zstd's tables to fit into the
/// cache of one core.
const PAGE_BYTES: usize = 512 << 10;
/// The space that is reserved in front of a page's values for its definition levels: two bits for each row, a run
/// header and a length.
const LEVELS_RESERVED_BYTES: usize = PAGE_ROWS / 4 + 8;

/// A string with its [`StringRef::sort_prefix`] in front, which decides nearly every comparison.
type PrefixedString<'a> = (u128, &'a [u8]);

/// A compressed data page, with what the column index needs to know about it.
pub(crate) struct StringPage {
    pub(super) page: CompressedPage,
    pub(super) null_count: usize,
    /// The lower and the upper bound. `None` if they were not asked for, or if all values are null.
    pub(super) bounds: Option<(Bound, Bound)>,
}

/// Encodes consecutive values of one string column as pages, in Parquet's PLAIN encoding.
pub(super) struct StringPageWriter<'a> {
    /// The definition level of a value that is not null.
    max_definition_level: u8,
    with_bounds: bool,
    /// [`LEVELS_RESERVED_BYTES`] bytes, followed by the values of the current page.
    page_buffer: &'a mut Vec<u8>,
    /// The definition levels of the current page.
    definition_levels: Vec<u8>,
    /// The minimum and the maximum of the current page.
    min_max: Option<(PrefixedString<'a>, PrefixedString<'a>)>,
    finished_pages: Vec<StringPage>,
}

impl<'a> StringPageWriter<'a> {
    pub fn new(descriptor: &ColumnDescPtr, with_bounds: bool, page_buffer: &'a mut Vec<u8>) -> StringPageWriter<'a> {
        page_buffer.resize(LEVELS_RESERVED_BYTES, 0);
        StringPageWriter {
            max_definition_level: descriptor.max_def_level() as u8,
            with_bounds,
            page_buffer,
            definition_levels: Vec::with_capacity(PAGE_ROWS),
            min_max: None,
            finished_pages: Vec::new(),
        }
    }

    /// Appends the value of the next row. `has_parent` is true if the column is a field of a struct, and that struct is
    /// not null in this row.
    #[inline(always)]
    pub fn push(
        &mut self,
        string: StringRef,
        buffers: StringBuffers<'a>,
        has_parent: bool,
        compressor: &mut PageCompressor,
    ) -> io::Result<()> {
        if let Some((buffer, range)) = string.location() {
            let rest = &buffers[buffer][range.start..];
            let length = range.len();
            self.page_buffer.extend_from_slice(&(length as u32).to_le_bytes());
            let end = self.page_buffer.len() + length;
            // For a short string, copy 64 bytes and drop the excess. A copy of a fixed size needs no call to `memcpy`,
            // and no branches on the length.
            match rest.first_chunk::<64>() {
                Some(padded) if length <= padded.len() => self.page_buffer.extend_from_slice(padded),
                _ => self.page_buffer.extend_from_slice(&rest[..length]),
            }
            self.page_buffer.truncate(end);
            if self.with_bounds {
                let value = (string.sort_prefix(buffers, 0), &rest[..length]);
                match &mut self.min_max {
                    Some((min, max)) if min.0 < value.0 && value.0 < max.0 => {}
                    Some((min, max)) => (*min, *max) = (value.min(*min), value.max(*max)),
                    None => self.min_max = Some((value, value)),
                }
            }
        }
        let definition_level = if string == StringRef::NULL { has_parent.into() } else { self.max_definition_level };
        self.definition_levels.push(definition_level);
        if is_page_full(self.page_buffer.len() - LEVELS_RESERVED_BYTES, self.definition_levels.len()) {
            self.finish_page(compressor)
        } else {
            Ok(())
        }
    }

    fn finish_page(&mut self, compressor: &mut PageCompressor) -> io::Result<()> {
        // The maximum level is 1 or 2, so it is also the number of bits that a level needs.
        let levels = encode_definition_levels(&self.definition_levels, self.max_definition_level.into());
        let uncompressed = &mut self.page_buffer[LEVELS_RESERVED_BYTES - levels.len()..];
        uncompressed[..levels.len()].copy_from_slice(&levels);
        let page = Page::DataPage {
            buf: compressor.compress(uncompressed)?,
            num_values: self.definition_levels.len() as u32,
            encoding: Encoding::PLAIN,
            def_level_encoding: Encoding::RLE,
            rep_level_encoding: Encoding::RLE,
            statistics: None,
        };
        self.finished_pages.push(StringPage {
            page: CompressedPage::new(page, uncompressed.len()),
            null_count: self.definition_levels.iter().filter(|level| **level != self.max_definition_level).count(),
            bounds: self.min_max.take().map(|((_, min), (_, max))| (Bound::lower(min), Bound::upper(max))),
        });
        self.definition_levels.clear();
        self.page_buffer.truncate(LEVELS_RESERVED_BYTES);
        self.page_buffer.shrink_to(MAX_IDLE_BUFFER_BYTES);
        Ok(())
    }

    /// Finishes the current page, and returns all pages.
    pub fn finish(mut self, compressor: &mut PageCompressor) -> io::Result<Vec<StringPage>> {
        if !self.definition_levels.is_empty() {
            self.finish_page(compressor)?;
        }
        Ok(self.finished_pages)
    }
}

fn is_page_full(value_bytes: usize, rows: usize) -> bool {
    value_bytes >= PAGE_BYTES || rows == PAGE_ROWS
}

/// Splits the values of a column into parts that can be encoded separately. Each part except the last fills exactly
/// `pages_per_part` pages, so the pages are the same as if one writer had encoded all values.
pub(super) fn split_at_page_boundaries(
    strings: impl Iterator<Item = StringRef>,
    pages_per_part: usize,
) -> Vec<Vec<StringRef>> {
    let mut parts = Vec::new();
    let mut part = Vec::new();
    let mut page_bytes = 0;
    let mut page_rows = 0;
    let mut full_pages = 0;
    for string in strings {
        part.push(string);
        page_bytes += string.location().map_or(0, |(_, range)| size_of::<u32>() + range.len());
        page_rows += 1;
        if is_page_full(page_bytes, page_rows) {
            page_bytes = 0;
            page_rows = 0;
            full_pages += 1;
            if full_pages % pages_per_part == 0 {
                parts.push(std::mem::take(&mut part));
            }
        }
    }
    parts.push(part);
    parts
}

/// Encodes `levels` as their length in bytes, followed by a single run of Parquet's RLE/bit-packing hybrid. The run is
/// a repeated value if all levels are equal, and bit-packed otherwise.
fn encode_definition_levels(levels: &[u8], bit_width: usize) -> Vec<u8> {
    let all_equal = levels.iter().all(|level| *level == levels[0]);
    // The first four bytes are for the length.
    let mut out = vec![0; 4];
    if all_equal {
        push_varint(&mut out, levels.len() << 1);
        out.push(levels[0]);
    } else {
        push_varint(&mut out, levels.len().div_ceil(8) << 1 | 1);
        for group in levels.chunks(8) {
            let packed = group.iter().rev().fold(0u16, |packed, level| packed << bit_width | u16::from(*level));
            out.extend(&packed.to_le_bytes()[..bit_width]);
        }
    }
    let length = out.len() as u32 - 4;
    out[..4].copy_from_slice(&length.to_le_bytes());
    out
}

/// Appends `value` in the ULEB128 encoding.
fn push_varint(out: &mut Vec<u8>, mut value: usize) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}
