//! The pages of a string column. Strings are nearly all of an hour's bytes, and the Parquet crate's own writer
//! copies each of them four times; here a string is copied once, into a reused buffer that zstd reads.

use std::io;

use bytes::Bytes;
use parquet::basic::{Compression, Encoding, Type};
use parquet::column::page::{CompressedPage, Page, PageWriter};
use parquet::column::writer::ColumnCloseResult;
use parquet::data_type::ByteArray;
use parquet::errors::Result;
use parquet::file::metadata::{ColumnChunkMetaData, ColumnIndexBuilder, OffsetIndexBuilder};
use parquet::file::statistics::{Statistics, ValueStatistics};
use parquet::file::writer::{SerializedPageWriter, TrackedWrite};
use parquet::schema::types::ColumnDescPtr;
use zstd::bulk::Compressor;
use zstd::zstd_safe::CParameter;

use super::Chunk;
use crate::parse::Text;

pub(super) const PAGE_ROWS: usize = 4096;
/// A page and zstd's tables fit into a core's own cache.
const PAGE_BYTES: usize = 512 << 10;
/// Room for a page's definition levels, which go in front of its values: two bits a row, a header and a length.
const HEAD: usize = PAGE_ROWS / 4 + 8;
/// Longer strings are cut in statistics.
const BOUND_BYTES: usize = 64;

/// A string after its first bytes as a number, which settle nearly every comparison.
type Bound<'a> = (u128, &'a [u8]);

pub(crate) struct TextPage {
    page: CompressedPage,
    nulls: usize,
    /// If they were asked for, and there is any string.
    bounds: Option<(Limit, Limit)>,
}

/// A short bound on some strings, and whether it is one of them.
type Limit = (Vec<u8>, bool);

/// Makes the pages of some rows of one column.
pub(super) struct TextWriter<'a> {
    /// The definition level of a string that is not null.
    defined: u8,
    with_bounds: bool,
    /// `HEAD` bytes, and then the open page's values.
    page: &'a mut Vec<u8>,
    levels: Vec<u8>,
    bounds: Option<(Bound<'a>, Bound<'a>)>,
    pages: Vec<TextPage>,
}

impl<'a> TextWriter<'a> {
    pub fn new(column: &ColumnDescPtr, with_bounds: bool, page: &'a mut Vec<u8>) -> TextWriter<'a> {
        page.resize(HEAD, 0);
        let (defined, levels) = (column.max_def_level() as u8, Vec::with_capacity(PAGE_ROWS));
        TextWriter { defined, with_bounds, page, levels, bounds: None, pages: Vec::new() }
    }

    /// `in_struct` says whether the row has the struct of which this column is a field.
    #[inline(always)]
    pub fn push(&mut self, place: Text, buffers: [&'a [u8]; 2], in_struct: bool, zstd: &mut Zstd) -> io::Result<()> {
        if let Some((buffer, range)) = place.place() {
            let (rest, length) = (&buffers[buffer][range.start..], range.len());
            self.page.extend_from_slice(&(length as u32).to_le_bytes());
            let end = self.page.len() + length;
            // A copy of a fixed size needs no call, and no branch on the length.
            match rest.first_chunk::<64>() {
                Some(more) if length <= more.len() => self.page.extend_from_slice(more),
                _ => self.page.extend_from_slice(&rest[..length]),
            }
            self.page.truncate(end);
            if self.with_bounds {
                let bound = (place.head(buffers, 0), &rest[..length]);
                match &mut self.bounds {
                    Some((low, high)) if low.0 < bound.0 && bound.0 < high.0 => {}
                    Some((low, high)) => (*low, *high) = (bound.min(*low), bound.max(*high)),
                    None => self.bounds = Some((bound, bound)),
                }
            }
        }
        self.levels.push(if place == Text::NULL { in_struct.into() } else { self.defined });
        if is_full(self.page.len() - HEAD, self.levels.len()) { self.end_page(zstd) } else { Ok(()) }
    }

    fn end_page(&mut self, zstd: &mut Zstd) -> io::Result<()> {
        let head = encode_levels(&self.levels, self.defined.into());
        let plain = &mut self.page[HEAD - head.len()..];
        plain[..head.len()].copy_from_slice(&head);
        let page = Page::DataPage {
            buf: zstd.compress(plain)?,
            num_values: self.levels.len() as u32,
            encoding: Encoding::PLAIN,
            def_level_encoding: Encoding::RLE,
            rep_level_encoding: Encoding::RLE,
            statistics: None,
        };
        self.pages.push(TextPage {
            page: CompressedPage::new(page, plain.len()),
            nulls: self.levels.iter().filter(|level| **level != self.defined).count(),
            bounds: self.bounds.take().map(|((_, low), (_, high))| {
                ((lower_bound(low).into(), low.len() <= BOUND_BYTES), (upper_bound(high), high.len() <= BOUND_BYTES))
            }),
        });
        self.levels.clear();
        self.page.truncate(HEAD);
        // One huge record must not keep its memory for good.
        self.page.shrink_to(4 * PAGE_BYTES);
        Ok(())
    }

    pub fn finish(mut self, zstd: &mut Zstd) -> io::Result<Vec<TextPage>> {
        if !self.levels.is_empty() {
            self.end_page(zstd)?;
        }
        Ok(self.pages)
    }
}

fn is_full(bytes: usize, rows: usize) -> bool {
    bytes >= PAGE_BYTES || rows == PAGE_ROWS
}

/// Cuts a column into runs that each make `pages` full pages, and a last one.
pub(super) fn split(texts: impl Iterator<Item = Text>, pages: usize) -> Vec<Vec<Text>> {
    let (mut runs, mut run, mut bytes, mut rows, mut full) = (Vec::new(), Vec::new(), 0, 0, 0);
    for text in texts {
        run.push(text);
        (bytes, rows) = (bytes + text.place().map_or(0, |(_, range)| 4 + range.len()), rows + 1);
        if is_full(bytes, rows) {
            (bytes, rows, full) = (0, 0, full + 1);
            runs.extend((full % pages == 0).then(|| std::mem::take(&mut run)));
        }
    }
    runs.push(run);
    runs
}

/// The column chunk of `pages`, which have bounds if it is to have statistics.
pub(super) fn chunk(column: &ColumnDescPtr, pages: Vec<TextPage>, with_statistics: bool) -> Result<Chunk> {
    let size = pages.iter().map(|it| it.page.compressed_size() + 32).sum();
    let mut out = TrackedWrite::new(Vec::with_capacity(size));
    let (mut offsets, mut index) = (OffsetIndexBuilder::new(), ColumnIndexBuilder::new(Type::BYTE_ARRAY));
    let (mut rows, mut all_nulls, mut plain_bytes, mut all_bounds) = (0, 0, 0, Vec::new());
    for TextPage { page, nulls, bounds } in pages {
        let written = SerializedPageWriter::new(&mut out).write_page(page)?;
        offsets.append_row_count(written.num_values.into());
        offsets.append_offset_and_size(written.offset as i64, written.compressed_size as i32);
        let ((low, _), (high, _)) = bounds.clone().unwrap_or_default();
        index.append(bounds.is_none(), low, high, nulls as i64);
        (rows, all_nulls) = (rows + u64::from(written.num_values), all_nulls + nulls as u64);
        plain_bytes += written.uncompressed_size;
        all_bounds.extend(bounds);
    }
    let bytes = Bytes::from(out.into_inner()?);
    let mut metadata = ColumnChunkMetaData::builder(column.clone())
        .set_compression(Compression::ZSTD(Default::default()))
        .set_encodings(vec![Encoding::PLAIN, Encoding::RLE])
        .set_num_values(rows as i64)
        .set_total_compressed_size(bytes.len() as i64)
        .set_total_uncompressed_size(plain_bytes as i64)
        .set_data_page_offset(0);
    if with_statistics {
        let (lows, highs): (Vec<Limit>, Vec<Limit>) = all_bounds.into_iter().unzip();
        let [(min, min_exact), (max, max_exact)] = [lows.into_iter().min(), highs.into_iter().max()]
            .map(|limit| limit.map_or((None, false), |(bytes, exact)| (Some(bytes.into()), exact)));
        let statistics = ValueStatistics::<ByteArray>::new(min, max, None, Some(all_nulls), false);
        let statistics = statistics.with_min_is_exact(min_exact).with_max_is_exact(max_exact);
        metadata = metadata.set_statistics(Statistics::ByteArray(statistics));
    }
    let closed = ColumnCloseResult {
        bytes_written: bytes.len() as u64,
        rows_written: rows,
        metadata: metadata.build()?,
        bloom_filter: None,
        column_index: with_statistics.then(|| index.build()).transpose()?,
        offset_index: Some(offsets.build()),
    };
    Ok((bytes, closed))
}

/// A compressor with the buffer that it writes to.
#[derive(Default)]
pub(super) struct Zstd {
    compressor: Compressor<'static>,
    out: Vec<u8>,
}

impl Zstd {
    pub fn set_level(&mut self, level: i32) -> io::Result<()> {
        // A table that fits the first-level cache costs 2% in size. Zero leaves the choice to the level.
        self.compressor.set_parameter(CParameter::HashLog(if level == 1 { 12 } else { 0 }))?;
        self.compressor.set_parameter(CParameter::CompressionLevel(level))
    }

    fn compress(&mut self, plain: &[u8]) -> io::Result<Bytes> {
        self.out.clear();
        self.out.shrink_to(4 * PAGE_BYTES);
        self.out.reserve(zstd::zstd_safe::compress_bound(plain.len()));
        self.compressor.compress_to_buffer(plain, &mut self.out)?;
        Ok(Bytes::copy_from_slice(&self.out))
    }
}

/// Their length in bytes, and then one run of Parquet's RLE hybrid: repeated if it can be, else bit-packed.
fn encode_levels(levels: &[u8], bits: usize) -> Vec<u8> {
    let same = levels.iter().all(|level| *level == levels[0]);
    let mut header = if same { levels.len() << 1 } else { levels.len().div_ceil(8) << 1 | 1 };
    let mut out = vec![0; 4];
    while header >= 0x80 {
        out.push(header as u8 | 0x80);
        header >>= 7;
    }
    out.push(header as u8);
    if same {
        out.push(levels[0]);
    } else {
        for eight in levels.chunks(8) {
            let packed = eight.iter().rev().fold(0u16, |packed, level| packed << bits | u16::from(*level));
            out.extend(&packed.to_le_bytes()[..bits]);
        }
    }
    let length = (out.len() as u32 - 4).to_le_bytes();
    out[..4].copy_from_slice(&length);
    out
}

/// The start of `text`, cut between two characters.
fn lower_bound(text: &[u8]) -> &[u8] {
    let start = &text[..text.len().min(BOUND_BYTES)];
    start.utf8_chunks().next().map_or(start, |chunk| chunk.valid().as_bytes())
}

/// A short string that is not below `text`: its start with the last character raised, if it must be cut.
fn upper_bound(text: &[u8]) -> Vec<u8> {
    let mut start = String::from_utf8_lossy(lower_bound(text)).into_owned();
    while text.len() > BOUND_BYTES
        && let Some(last) = start.pop()
    {
        if let Some(raised) = (last..=char::MAX).nth(1) {
            start.push(raised);
            return start.into();
        }
    }
    text.into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bounds_are_short_text_and_hold_their_string() {
        let top = char::MAX.to_string();
        for text in [
            "".into(),
            "a".repeat(64),
            "a".repeat(65),
            "世".repeat(30),
            "\u{d7ff}".repeat(30),
            format!("a{}", top.repeat(30)),
        ] {
            let (low, high) = (lower_bound(text.as_bytes()), upper_bound(text.as_bytes()));
            let (low, high) = (str::from_utf8(low).unwrap(), str::from_utf8(&high).unwrap());
            assert!(
                low <= text.as_str() && text.as_str() <= high && low.len().max(high.len()) <= BOUND_BYTES + 1,
                "{text}"
            );
        }
        assert_eq!(upper_bound(top.repeat(30).as_bytes()), top.repeat(30).as_bytes());
    }
}
