//! The pages of a string column. Strings are nearly all of an hour's bytes, and the Parquet crate's own writer
//! copies each of them four times; here a string is copied once, into a reused buffer that zstd reads.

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

pub(super) const PAGE_ROWS: usize = 4096;
/// A page and zstd's tables fit into a core's own cache.
const PAGE_BYTES: usize = 512 << 10;
/// Room for a page's definition levels, which go in front of its values: two bits a row, a header and a length.
const HEAD: usize = PAGE_ROWS / 4 + 8;
/// Longer strings are cut in statistics.
const BOUND_BYTES: usize = 64;

type Bounds<'a> = Option<(&'a [u8], &'a [u8])>;

/// Makes one column chunk.
pub(super) struct TextWriter<'a> {
    column: ColumnDescPtr,
    /// `HEAD` bytes, and then the open page's values.
    page: &'a mut Vec<u8>,
    levels: Vec<u8>,
    bounds: Bounds<'a>,
    /// Only for a column that has statistics.
    index: Option<ColumnIndexBuilder>,
    offsets: OffsetIndexBuilder,
    out: TrackedWrite<Vec<u8>>,
    rows: u64,
    nulls: u64,
    plain_bytes: usize,
    all_bounds: Bounds<'a>,
}

impl<'a> TextWriter<'a> {
    pub fn new(column: ColumnDescPtr, with_statistics: bool, page: &'a mut Vec<u8>) -> TextWriter<'a> {
        page.resize(HEAD, 0);
        TextWriter {
            column,
            page,
            levels: Vec::new(),
            bounds: None,
            index: with_statistics.then(|| ColumnIndexBuilder::new(Type::BYTE_ARRAY)),
            offsets: OffsetIndexBuilder::new(),
            out: TrackedWrite::new(Vec::new()),
            rows: 0,
            nulls: 0,
            plain_bytes: 0,
            all_bounds: None,
        }
    }

    /// `in_struct` says whether the row has the struct of which this column is a field.
    #[inline]
    pub fn push(&mut self, text: Option<&'a [u8]>, in_struct: bool, zstd: &mut Zstd) -> Result<()> {
        if let Some(text) = text {
            self.page.extend_from_slice(&(text.len() as u32).to_le_bytes());
            self.page.extend_from_slice(text);
            if self.index.is_some() {
                self.bounds = widen(self.bounds, (text, text));
            }
        }
        self.levels.push(if text.is_some() { self.column.max_def_level() as u8 } else { in_struct.into() });
        if self.page.len() >= PAGE_BYTES || self.levels.len() == PAGE_ROWS { self.end_page(zstd) } else { Ok(()) }
    }

    fn end_page(&mut self, zstd: &mut Zstd) -> Result<()> {
        let (rows, defined) = (self.levels.len(), self.column.max_def_level() as u8);
        let nulls = self.levels.iter().filter(|level| **level != defined).count();
        let head = encode_levels(&self.levels, defined.into());
        let plain = &mut self.page[HEAD - head.len()..];
        plain[..head.len()].copy_from_slice(&head);
        let page = Page::DataPage {
            buf: zstd.compress(plain)?,
            num_values: rows as u32,
            encoding: Encoding::PLAIN,
            def_level_encoding: Encoding::RLE,
            rep_level_encoding: Encoding::RLE,
            statistics: None,
        };
        let written = SerializedPageWriter::new(&mut self.out).write_page(CompressedPage::new(page, plain.len()))?;
        self.offsets.append_row_count(rows as i64);
        self.offsets.append_offset_and_size(written.offset as i64, written.compressed_size as i32);
        if let Some(index) = &mut self.index {
            let (low, high) = self.bounds.unwrap_or_default();
            index.append(self.bounds.is_none(), lower_bound(low).into(), upper_bound(high), nulls as i64);
        }
        self.all_bounds = self.bounds.take().into_iter().fold(self.all_bounds, widen);
        (self.rows, self.nulls) = (self.rows + rows as u64, self.nulls + nulls as u64);
        self.plain_bytes += written.uncompressed_size;
        self.levels.clear();
        self.page.truncate(HEAD);
        // One huge record must not keep its memory for good.
        self.page.shrink_to(4 * PAGE_BYTES);
        Ok(())
    }

    pub fn finish(mut self, zstd: &mut Zstd) -> Result<(Bytes, ColumnCloseResult)> {
        if !self.levels.is_empty() {
            self.end_page(zstd)?;
        }
        let bytes = Bytes::from(self.out.into_inner()?);
        let mut metadata = ColumnChunkMetaData::builder(self.column)
            .set_compression(Compression::ZSTD(Default::default()))
            .set_encodings(vec![Encoding::PLAIN, Encoding::RLE])
            .set_num_values(self.rows as i64)
            .set_total_compressed_size(bytes.len() as i64)
            .set_total_uncompressed_size(self.plain_bytes as i64)
            .set_data_page_offset(0);
        if self.index.is_some() {
            let (low, high) = self.all_bounds.unzip();
            let exact = |bound: Option<&[u8]>| bound.is_some_and(|bound| bound.len() <= BOUND_BYTES);
            let (min, max) =
                (low.map(|low| lower_bound(low).to_vec().into()), high.map(|high| upper_bound(high).into()));
            let statistics = ValueStatistics::<ByteArray>::new(min, max, None, Some(self.nulls), false);
            let statistics = statistics.with_min_is_exact(exact(low)).with_max_is_exact(exact(high));
            metadata = metadata.set_statistics(Statistics::ByteArray(statistics));
        }
        let closed = ColumnCloseResult {
            bytes_written: bytes.len() as u64,
            rows_written: self.rows,
            metadata: metadata.build()?,
            bloom_filter: None,
            column_index: self.index.map(ColumnIndexBuilder::build).transpose()?,
            offset_index: Some(self.offsets.build()),
        };
        Ok((bytes, closed))
    }
}

/// A compressor with the buffer that it writes to.
#[derive(Default)]
pub(super) struct Zstd {
    compressor: Compressor<'static>,
    out: Vec<u8>,
}

impl Zstd {
    pub fn set_level(&mut self, level: i32) -> std::io::Result<()> {
        // A table that fits the first-level cache costs 2% in size. Zero leaves the choice to the level.
        self.compressor.set_parameter(CParameter::HashLog(if level == 1 { 12 } else { 0 }))?;
        self.compressor.set_parameter(CParameter::CompressionLevel(level))
    }

    fn compress(&mut self, plain: &[u8]) -> std::io::Result<Bytes> {
        self.out.clear();
        self.out.shrink_to(4 * PAGE_BYTES);
        self.out.reserve(zstd::zstd_safe::compress_bound(plain.len()));
        self.compressor.compress_to_buffer(plain, &mut self.out)?;
        Ok(Bytes::copy_from_slice(&self.out))
    }
}

fn widen<'a>(bounds: Bounds<'a>, (low, high): (&'a [u8], &'a [u8])) -> Bounds<'a> {
    Some(bounds.map_or((low, high), |(least, most)| (least.min(low), most.max(high))))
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
