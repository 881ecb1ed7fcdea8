//! What must hold of framing and decoding on any input. Property tests and the fuzzer share it.

use bytes::Bytes;
use fearless_simd::Level;
use ghlake_proto::v1::Damage;
use serde::de::IgnoredAny;

use crate::decompress::blocks::Block;
use crate::error::Fault;
use crate::parse::sequence::{self, Sequencer};
use crate::parse::{Column, Limits, is_object};
use crate::runtime::simd as vector;

/// An hour as the table would hold it.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct Reading {
    pub rows: Vec<ReadRow>,
    pub damage: Vec<Damage>,
    pub counts: ghlake_proto::v1::Counts,
}

#[derive(Debug, PartialEq)]
pub(crate) struct ReadRow {
    pub seq: u64,
    pub created_at: i64,
    pub public: Option<bool>,
    pub entities: [Option<Option<i64>>; 3],
    texts: Vec<Option<String>>,
}

impl ReadRow {
    pub fn text(&self, column: Column) -> Option<&str> {
        self.texts[column as usize].as_deref()
    }
}

/// Reads `text` in blocks that end at `cuts`, and guesses on each as the pipeline does.
pub(crate) fn read(text: &[u8], cuts: &[usize], limits: Limits) -> Result<(Reading, Sequencer), Fault> {
    let (mut reading, mut sequencer) = (Reading::default(), Sequencer::new(limits));
    let (whole, mut start) = (Bytes::copy_from_slice(text), 0);
    for (end, last) in cuts.iter().map(|cut| (*cut, false)).chain([(text.len(), true)]) {
        let block = Block { text: whole.slice(start..end), offset: start as u64, last, aligned: true };
        let guess = sequence::guess(&block, limits);
        let batch = sequencer.push(block, guess)?;
        let string = |bytes: &[u8]| String::from_utf8(bytes.into()).expect("every string is UTF-8");
        reading.rows.extend(batch.rows.rows.iter().map(|row| ReadRow {
            seq: row.seq,
            created_at: row.created_at,
            public: row.public,
            entities: row.entities,
            texts: row.texts.iter().map(|it| it.read([&batch.text, &batch.rows.made]).map(string)).collect(),
        }));
        reading.damage.extend(batch.damage);
        start = end;
    }
    reading.counts = sequencer.counts();
    Ok((reading, sequencer))
}

/// A line of the shape that the shortcut is made for.
pub fn usual_event(id: u32, payload: &[u8], with_org: bool) -> Vec<u8> {
    let urls = r#""gravatar_id":"","url":"https://example.com/users/a","avatar_url":"https://example.com/u/7?""#;
    let head = format!(
        r#"{{"id":"{id}","type":"PushEvent","actor":{{"id":7,"login":"a",{urls}}},"repo":{{"id":80,"name":"a/b","url":"u"}},"payload":"#
    );
    let org = if with_org { format!(r#","org":{{"id":901,"login":"o",{urls}}}"#) } else { String::new() };
    let tail = format!(r#","public":true,"created_at":"2016-01-01T00:00:00Z"{org}}}"#);
    [head.as_bytes(), payload, tail.as_bytes(), b"\n"].concat()
}

/// Panics if reading `text`, whole and in blocks of `block` bytes, with the shortcut and without, breaks a promise.
pub fn any_input(text: &[u8], block: usize) {
    if text.starts_with(b"{") && text.ends_with(b"}") {
        let theirs = serde_json::from_str::<IgnoredAny>(&String::from_utf8_lossy(text));
        assert_eq!(is_object(text), theirs.is_ok(), "the scanner and serde_json disagree: {theirs:?}");
    }
    // serde_json builds no value that is nested deeper than 128.
    let limits = Limits { record: 1 << 20, depth: 100, vectors: None };
    let cuts: Vec<usize> = (1..text.len()).filter(|at| at % block.max(1) == 0).collect();
    let reading = |cuts: &[usize], vectors| read(text, cuts, Limits { vectors, ..limits }).map(|(reading, _)| reading);
    let whole = reading(&[], None);
    assert_eq!(whole, reading(&cuts, Some(Level::new())), "the blocks changed the reading");
    for level in vector::levels() {
        assert_eq!(whole, reading(&[], Some(level)), "the shortcut changed the reading, with {level:?}");
    }
    let Ok(Reading { rows, damage, counts }) = whole else { return };

    assert_eq!(counts.records, counts.rows + counts.duplicates + counts.quarantined);
    assert_eq!((rows.len() as u64, damage.len() as u64), (counts.rows, counts.repaired + counts.quarantined));
    for json in rows.iter().flat_map(|row| [row.text(Column::Payload), row.text(Column::Other)]).flatten() {
        let parsed = serde_json::from_str::<serde_json::Value>(json);
        assert!(parsed.as_ref().err().is_none_or(|it| it.to_string().contains("out of range")), "{json}: {parsed:?}");
    }
    for damage in &damage {
        assert!(!damage.bytes.is_empty() && text[damage.offset as usize..].starts_with(&damage.bytes), "{damage:?}");
    }
}

#[cfg(test)]
mod fast_path_tests;
#[cfg(test)]
mod tests;
