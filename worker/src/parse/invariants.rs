//! The invariants that parsing must keep for any input. The property tests and the fuzz target both check them.

#[cfg(test)]
mod fast_path_tests;
#[cfg(test)]
mod tests;

use bytes::Bytes;
use fearless_simd::Level;
use ghlake_events::schema::StringColumn;
use ghlake_proto::v1::{Counts, Damage};
use serde::de::IgnoredAny;

use crate::decompress::blocks::Block;
use crate::error::HourError;
use crate::parse::frame::ParseOptions;
use crate::parse::row::{Row, StringBuffers, StructIds};
use crate::parse::scanner::is_object;
use crate::parse::sequence::{self, Sequencer};
use crate::runtime::simd;

/// Everything that parsing an hour produces, in a form that can be compared.
#[derive(Debug, Default, PartialEq)]
struct ParsedHour {
    rows: Vec<OwnedRow>,
    damage: Vec<Damage>,
    counts: Counts,
}

/// The column values of a [`Row`], with copies of its strings.
#[derive(Debug, PartialEq)]
struct OwnedRow {
    seq: u64,
    created_at: i64,
    public: Option<bool>,
    struct_ids: StructIds,
    strings: Vec<Option<String>>,
}

impl OwnedRow {
    fn new(row: &Row, buffers: StringBuffers<'_>) -> OwnedRow {
        let to_string = |bytes: &[u8]| String::from_utf8(bytes.into()).expect("every string is UTF-8");
        let strings = row.strings.iter().map(|string| string.resolve(buffers).map(to_string)).collect();
        OwnedRow { seq: row.seq, created_at: row.created_at, public: row.public, struct_ids: row.struct_ids, strings }
    }

    fn string(&self, column: StringColumn) -> Option<&str> {
        self.strings[column as usize].as_deref()
    }
}

/// Cuts `text` into blocks at the positions `cuts`, and parses them as the pipeline does: speculatively, and then in
/// order.
fn parse_hour(text: &[u8], cuts: &[usize], options: ParseOptions) -> Result<(ParsedHour, Sequencer), HourError> {
    let text = Bytes::copy_from_slice(text);
    let mut parsed = ParsedHour::default();
    let mut sequencer = Sequencer::new(options.clone());
    let mut start = 0;
    for (index, &end) in cuts.iter().chain([&text.len()]).enumerate() {
        let is_last = index == cuts.len();
        let block =
            Block { text: text.slice(start..end), offset: start as u64, is_last, likely_starts_with_record: true };
        let speculative_parse = sequence::parse_speculatively(&block, &options);
        let batch = sequencer.push(block, speculative_parse)?;
        for row in &batch.rows.rows {
            parsed.rows.push(OwnedRow::new(row, [&batch.text, &batch.rows.arena]));
        }
        parsed.damage.extend(batch.damage);
        start = end;
    }
    parsed.counts = sequencer.counts();
    Ok((parsed, sequencer))
}

/// A made-up event, as a line of the shape that the fast path handles.
pub fn fast_path_event(id: u32, payload: &[u8], with_org: bool) -> Vec<u8> {
    let urls = r#""gravatar_id":"","url":"https://example.com/users/a","avatar_url":"https://example.com/u/7?""#;
    let before_payload = format!(
        r#"{{"id":"{id}","type":"PushEvent","actor":{{"id":7,"login":"a",{urls}}},"repo":{{"id":80,"name":"a/b","url":"u"}},"payload":"#
    );
    let org = if with_org { format!(r#","org":{{"id":901,"login":"o",{urls}}}"#) } else { String::new() };
    let after_payload = format!(r#","public":true,"created_at":"2016-01-01T00:00:00Z"{org}}}"#);
    [before_payload.as_bytes(), payload, after_payload.as_bytes(), b"\n"].concat()
}

/// Parses `text` as one block and in blocks of `block_size` bytes, with and without the fast path. Panics if the
/// results differ, or if they break any other invariant.
pub fn assert_invariants(text: &[u8], block_size: usize) {
    if text.starts_with(b"{") && text.ends_with(b"}") {
        let by_serde = serde_json::from_str::<IgnoredAny>(&String::from_utf8_lossy(text));
        assert_eq!(is_object(text), by_serde.is_ok(), "the scanner and serde_json disagree: {by_serde:?}");
    }
    let parse = |cuts: &[usize], simd_level| {
        // The depth stays below 128, which is the most that serde_json can parse into a `Value`.
        let options = ParseOptions { max_record_bytes: 1 << 20, max_depth: 100, simd_level, filter: None };
        parse_hour(text, cuts, options).map(|(parsed, _)| parsed)
    };
    let expected = parse(&[], None);
    let cuts: Vec<usize> = (1..text.len()).filter(|position| position % block_size.max(1) == 0).collect();
    assert_eq!(expected, parse(&cuts, Some(Level::new())), "cutting the text into blocks changed the result");
    for level in simd::supported_levels() {
        assert_eq!(expected, parse(&[], Some(level)), "the fast path changed the result, with {level:?}");
    }
    let Ok(ParsedHour { rows, damage, counts }) = expected else { return };

    assert_eq!(counts.records, counts.rows + counts.duplicates + counts.quarantined);
    assert_eq!(rows.len() as u64, counts.rows);
    assert_eq!(damage.len() as u64, counts.repaired + counts.quarantined);
    for row in &rows {
        for json in [row.string(StringColumn::Payload), row.string(StringColumn::Other)].into_iter().flatten() {
            assert_valid_json(json);
        }
    }
    for report in &damage {
        let quotes_the_input = text[report.offset as usize..].starts_with(&report.bytes);
        assert!(!report.bytes.is_empty() && quotes_the_input, "{report:?}");
    }
}

fn assert_valid_json(json: &str) {
    if let Err(error) = serde_json::from_str::<serde_json::Value>(json) {
        // A number such as 1e999 is valid JSON, but does not fit into a `Value`. serde_json has no error kind for that.
        assert!(error.to_string().contains("out of range"), "{json}: {error:?}");
    }
}
