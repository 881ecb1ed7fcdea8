//! Tests of framing, decoding and sequencing, on examples and on randomly damaged input.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

use super::*;

pub(super) const OPTIONS: ParseOptions =
    ParseOptions { max_record_bytes: 1 << 20, max_depth: 64, simd_level: Some(Level::baseline()), filter: None };

fn event(id: u32, payload: &str) -> String {
    format!(
        r#"{{"id":"{id}","type":"PushEvent","actor":{{"id":7,"login":"a"}},"repo":{{"id":8,"name":"a/b"}},"payload":{payload},"public":true,"created_at":"2016-01-01T00:00:00Z"}}"#
    )
}

/// An event whose payload is full of things that could be mistaken for an event.
fn event_with_decoys(id: u32) -> String {
    let inner = event(900 + id, "{}");
    let user = r#"{"type":"User","created_at":"2010-01-01T00:00:00Z","payload":1}"#;
    event(
        id,
        &format!(r#"{{"text":{},"user":{user},"list":[{inner},{inner}],"event":{inner},"x":"é{{"}}"#, json!(inner)),
    )
}

fn parse_and_check(text: impl AsRef<[u8]>) -> ParsedHour {
    assert_invariants(text.as_ref(), 7);
    parse_hour(text.as_ref(), &[], OPTIONS).unwrap().0
}

fn ids(parsed: &ParsedHour) -> Vec<u32> {
    parsed.rows.iter().map(|row| row.string(StringColumn::Id).unwrap().parse().unwrap()).collect()
}

fn row_of(record: Value) -> OwnedRow {
    parse_and_check(record.to_string()).rows.pop().unwrap()
}

fn other_column(row: &OwnedRow) -> Value {
    serde_json::from_str(row.string(StringColumn::Other).unwrap()).unwrap()
}

#[test]
fn members_that_fit_no_column_go_to_other() {
    let row = row_of(json!({
        "id": 12, "type": "NewEvent", "created_at": "2016-01-01T00:00:00Z", "public": "yes", "extra": [1, null],
        "actor": {"id": "7a", "login": "a\"b", "site_admin": false, "url": null},
        "repo": {"id": 99999999999999999999.0, "name": 5}, "org": "acme", "payload": null,
    }));
    assert_eq!((row.string(StringColumn::Id), row.string(StringColumn::ActorLogin)), (Some("12"), Some("a\"b")));
    assert_eq!(
        (row.public, row.string(StringColumn::Payload), row.struct_ids),
        (None, None, [Some(None), Some(None), None])
    );
    let expected = json!({
        "public": "yes", "extra": [1, null], "actor": {"id": "7a", "site_admin": false},
        "repo": {"id": 99999999999999999999.0, "name": 5}, "org": "acme",
    });
    assert_eq!(other_column(&row), expected);
}

#[test]
fn a_timeline_record_fills_the_same_columns() {
    let repository = json!({"id": 3, "owner": "o", "name": "n", "url": "u", "organization": "acme"});
    let row = row_of(json!({
        "type": "WatchEvent", "created_at": "2012/04/11 15:01:38 -0700", "public": 1, "actor": "me", "url": "top",
        "actor_attributes": {"gravatar_id": "g"}, "repository": repository,
    }));
    let columns = [
        StringColumn::Id,
        StringColumn::ActorLogin,
        StringColumn::ActorGravatarId,
        StringColumn::RepoName,
        StringColumn::RepoUrl,
        StringColumn::OrgLogin,
    ];
    assert_eq!(
        columns.map(|column| row.string(column)),
        [None, Some("me"), Some("g"), Some("o/n"), Some("u"), Some("acme")]
    );
    assert_eq!((row.public, row.struct_ids), (Some(true), [Some(None), Some(Some(3)), Some(None)]));
    assert_eq!(
        other_column(&row),
        json!({"url": "top", "actor_attributes": {"gravatar_id": "g"}, "repository": repository})
    );
}

#[test]
fn a_duplicate_has_the_same_type_id_and_time_or_the_same_bytes() {
    let first = event(1, "1");
    let without_id = r#"{"type":"A","created_at":"2013-01-01T00:00:00Z"}"#;
    let records = [
        first.clone(),
        event(1, "2"),
        first.replace(r#""id":"1""#, r#""id":1"#).replace("00:00:00Z", "01:00:00+01:00"),
        first.replace("PushEvent", "ForkEvent"),
        first.replace(":00Z", ":01Z"),
        without_id.into(),
        without_id.into(),
        without_id.replace(',', ", "),
    ];
    let parsed = parse_and_check(records.join("\n"));
    assert_eq!(parsed.rows.iter().map(|row| row.seq).collect::<Vec<_>>(), [0, 3, 4, 5, 7]);
    assert_eq!((parsed.counts.duplicates, parsed.rows[0].string(StringColumn::Payload)), (3, Some("1")));
}

#[test]
fn anything_blank_may_stand_between_records() {
    for (separator, nul_bytes) in [("", 0), ("\r\n\r\n", 0), ("\0\0\0", 3), ("\n\u{feff}", 0), (",\n", 0)] {
        let parsed = parse_and_check([event_with_decoys(1), event_with_decoys(2)].join(separator));
        assert_eq!(
            (ids(&parsed), parsed.damage.len(), parsed.counts.nul_bytes),
            (vec![1, 2], 0, nul_bytes),
            "{separator:?}"
        );
    }
    assert_eq!(
        ids(&parse_and_check(format!("\u{feff}[\n {},\n {}\n]\n", event_with_decoys(1), event_with_decoys(2)))),
        [1, 2]
    );
}

#[test]
fn invalid_text_is_repaired_and_stays_visible() {
    let mut text =
        event(1, r#"{"m":"caf? \ud83d \ud83d\ude00 \\ud83d \udc00"}"#).replace(r#""a""#, r#""a?""#).into_bytes();
    text.iter_mut().filter(|byte| **byte == b'?').for_each(|byte| *byte = 0x9f);
    let parsed = parse_and_check(&text);
    let payload: Value = serde_json::from_str(parsed.rows[0].string(StringColumn::Payload).unwrap()).unwrap();
    assert_eq!(payload["m"], r"caf\x9f \ud83d 😀 \ud83d \udc00");
    assert_eq!(parsed.rows[0].string(StringColumn::ActorLogin), Some(r"a\x9f"));
    assert_eq!((parsed.counts.repaired, &parsed.damage[0].bytes), (1, &text));
}

#[test]
fn a_record_without_type_or_time_is_quarantined_alone() {
    for (bad, reason) in [
        (event_with_decoys(2).replacen("\"type\"", "\"kind\"", 1), "no type"),
        (event(2, "{}").replace("created_at", "made_at"), "no usable created_at"),
        (
            event(2, "{}").replace("2016-01-01T", "soon"),
            r#"no usable created_at: "soon00:00:00Z" is not a time like 2016-01-01T15:00:00Z"#,
        ),
    ] {
        let parsed = parse_and_check([event(1, "{}"), bad.clone(), event(3, "{}")].join("\n"));
        let offset = event(1, "{}").len() as u64 + 1;
        assert_eq!(
            parsed.damage,
            [Damage { seq: 1, offset, quarantined: true, reason: reason.into(), bytes: bad.into() }]
        );
        assert_eq!((ids(&parsed), parsed.rows[1].seq), (vec![1, 3], 2));
    }
}

/// If a record is cut right after an event that is nested in it, that event looks exactly like the next record.
fn is_ambiguous(kept: &[u8]) -> bool {
    kept.ends_with(event(902, "{}").as_bytes())
}

#[test]
fn a_record_truncated_anywhere_loses_no_other_record() {
    let victim = event_with_decoys(2).into_bytes();
    for cut in (1..victim.len()).filter(|cut| !is_ambiguous(&victim[..*cut])) {
        for (separator, after_cut) in [("\n", ""), ("\n", "\n"), ("", "")] {
            let before =
                [event_with_decoys(1).as_bytes(), separator.as_bytes(), &victim[..cut], after_cut.as_bytes()].concat();
            for (after, expected) in [
                ([event_with_decoys(3), event_with_decoys(4)].join(separator), &[1, 3, 4][..]),
                (event_with_decoys(3), &[1, 3]),
                ("".into(), &[1]),
            ] {
                let parsed = parse_hour(&[&before, after.as_bytes()].concat(), &[before.len()], OPTIONS).unwrap().0;
                assert_eq!(ids(&parsed), expected, "cut at {cut}, separator {separator:?}");
                assert_eq!(parsed.damage.iter().map(|damage| &damage.bytes[..]).collect::<Vec<_>>(), [&victim[..cut]]);
            }
        }
    }
}

#[test]
fn a_record_without_its_beginning_yields_no_event() {
    let victim = event_with_decoys(2);
    let nested = |cut: usize| victim.as_bytes()[cut..].starts_with(event(902, "{}").as_bytes());
    for cut in (1..victim.len()).filter(|cut| !nested(*cut)) {
        let text =
            [event_with_decoys(1).as_bytes(), b"\n", &victim.as_bytes()[cut..], b"\n", event_with_decoys(3).as_bytes()]
                .concat();
        assert_eq!(ids(&parse_hour(&text, &[], OPTIONS).unwrap().0), [1, 3], "cut at {cut}");
    }
}

fn random_json(random: &mut StdRng, depth: u32) -> Value {
    let texts = [
        "",
        "{",
        "}{\"",
        "\n{",
        "\\",
        "é😀\u{2028}\0",
        "{\"type\":\"PushEvent\"}",
        "long enough to fill a whole vector of bytes",
    ];
    let size = random.random_range(0..4);
    match random.random_range(0..if depth == 0 { 4 } else { 7 }) {
        0 => json!([null, true, false, 0, -12, 1.5e-30])[random.random_range(0..6)].clone(),
        1..4 => json!(texts.choose(random)),
        4 => (0..size).map(|_| random_json(random, depth - 1)).collect(),
        _ => (0..size).map(|index| (format!("k{index}"), random_json(random, depth - 1))).collect(),
    }
}

/// Up to two fragments of JSON syntax or invalid text.
pub(super) fn random_noise(random: &mut StdRng) -> Vec<u8> {
    let fragments: [&[u8]; 18] = [
        b"{", b"}", b"[", b"]", b"\"", b"\\", b",", b":", b"\n", b"\0", b"\xff", b"\\u", b"\\ud800", b"-", b"0", b"e",
        b".", b"tru",
    ];
    (0..random.random_range(0..3)).flat_map(|_| fragments.choose(random).unwrap().to_vec()).collect()
}

#[test]
fn damage_in_one_place_loses_at_most_the_records_that_it_touches() {
    for seed in 0..1500 {
        let random = &mut StdRng::seed_from_u64(seed);
        let separator = ["\n", "", "\r\n"].choose(random).unwrap();
        let mut text = Vec::new();
        let mut record_ranges = Vec::new();
        for id in 0..5 {
            let record = event(id, &random_json(random, 3).to_string());
            record_ranges.push((id, text.len()..text.len() + record.len()));
            text.extend([record.as_bytes(), separator.as_bytes()].concat());
        }
        let from = random.random_range(0..text.len());
        let to = text.len().min(from + [0, 1, 5, 300].choose(random).unwrap());
        text.splice(from..to, random_noise(random));

        assert_invariants(&text, random.random_range(1..400));
        let parsed = parse_hour(&text, &[], OPTIONS).unwrap().0;
        for (id, _) in record_ranges.iter().filter(|(_, range)| range.end <= from || range.start >= to) {
            let found = parsed.rows.iter().any(|row| row.string(StringColumn::Id) == Some(&id.to_string()));
            assert!(found, "seed {seed} lost record {id}: {}", String::from_utf8_lossy(&text));
        }
    }
}

#[test]
fn a_mutated_bigquery_export_keeps_the_invariants() {
    let mut rows = 0;
    for seed in 0..1000 {
        let random = &mut StdRng::seed_from_u64(seed);
        let payload = json!({"value": random_json(random, 2)}).to_string();
        let key = ["actor", "repo", "repository", "actor_attributes", "other", "payload"].choose(random).unwrap();
        let other = json!({*key: random_json(random, 2)}).to_string();
        let record = json!({
            "type": "PushEvent", "created_at": "2020-01-01 00:00:01 UTC", "payload": payload, "other": other,
            "actor": {"id": "7", "k0": null}, "repo": {"name": "n", "k1": 1},
        });
        let mut text = record.to_string().into_bytes();
        assert_eq!(parse_and_check(&text).rows[0].string(StringColumn::Payload), Some(&*payload), "seed {seed}");
        let position = random.random_range(1..text.len());
        text.splice(position..position, random_noise(random));
        rows += parse_and_check(&text).rows.len();
    }
    assert!(rows > 300, "only {rows} mutated records were decoded");
}

#[test]
fn the_scanner_agrees_with_serde_json_on_mutated_records() {
    let mut valid = 0;
    for seed in 0..5000 {
        let random = &mut StdRng::seed_from_u64(seed);
        let value = json!({"payload": random_json(random, 4), "actor": random_json(random, 2)});
        let mut text = if seed % 4 == 0 { format!("{value:#}") } else { value.to_string() }.into_bytes();
        let position = random.random_range(1..text.len() - 1);
        text.splice(position..position + random.random_range(0..2), random_noise(random));
        assert_invariants(&text, 64);
        valid += u32::from(is_object(&text));
    }
    assert!((1000..4000).contains(&valid), "{valid} inputs were valid, so one outcome is hardly tested");
}

#[test]
fn a_limit_fails_the_hour_and_names_its_flag() {
    let error_of = |text: String| {
        parse_hour(text.as_bytes(), &[], ParseOptions { max_record_bytes: 1000, max_depth: 8, ..OPTIONS })
            .err()
            .map(|error| error.to_string())
    };
    let nested = |depth: usize| event(1, &format!("{}{}", "[".repeat(depth - 1), "]".repeat(depth - 1)));
    assert_eq!(error_of(nested(8)), None);
    assert!(error_of(nested(9)).unwrap().contains("--max-depth"));
    assert!(error_of(event(1, &format!("{:?}", "x".repeat(1000)))).unwrap().contains("--max-record"));
    assert!(error_of("x".repeat(1001)).unwrap().contains("--max-record"));
}

#[test]
fn content_that_is_mostly_not_events_is_refused() {
    let finish = |text: String, compressed| {
        parse_hour(text.as_bytes(), &[], OPTIONS)
            .unwrap()
            .1
            .finish(text.len() as u64, compressed)
            .map(|counts| counts.rows)
    };
    assert_eq!(finish("".into(), true), Ok(0));
    assert_eq!(finish(event(1, "{}") + &event(2, &format!("{:?}", "x".repeat(9000)))[..8000], true), Ok(1));
    for (text, compressed) in [
        ("\n".into(), false),
        ("\0\0\0".into(), true),
        ("<html>Sign in</html>".into(), false),
        (r#"{"message":"rate limit"}"#.into(), true),
        ("id,type\n".repeat(100) + &event(1, "{}"), true),
    ] {
        assert!(matches!(finish(text.clone(), compressed), Err(HourError::BadContent(_))), "{text}");
    }
}
