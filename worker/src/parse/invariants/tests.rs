use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

use super::*;

pub(super) const LIMITS: Limits = Limits { record: 1 << 20, depth: 64, vectors: Some(Level::baseline()) };

fn event(id: u32, payload: &str) -> String {
    format!(
        r#"{{"id":"{id}","type":"PushEvent","actor":{{"id":7,"login":"a"}},"repo":{{"id":8,"name":"a/b"}},"payload":{payload},"public":true,"created_at":"2016-01-01T00:00:00Z"}}"#
    )
}

/// Full of things that could be taken for an event.
fn decoy(id: u32) -> String {
    let inner = event(900 + id, "{}");
    let user = r#"{"type":"User","created_at":"2010-01-01T00:00:00Z","payload":1}"#;
    event(
        id,
        &format!(r#"{{"text":{},"user":{user},"list":[{inner},{inner}],"event":{inner},"x":"é{{"}}"#, json!(inner)),
    )
}

fn whole(text: impl AsRef<[u8]>) -> Reading {
    any_input(text.as_ref(), 7);
    read(text.as_ref(), &[], LIMITS).unwrap().0
}

fn ids(reading: &Reading) -> Vec<u32> {
    reading.rows.iter().map(|row| row.text(Column::Id).unwrap().parse().unwrap()).collect()
}

fn one(record: Value) -> ReadRow {
    whole(record.to_string()).rows.pop().unwrap()
}

fn other(row: &ReadRow) -> Value {
    serde_json::from_str(row.text(Column::Other).unwrap()).unwrap()
}

#[test]
fn what_no_column_takes_goes_to_other() {
    let row = one(json!({
        "id": 12, "type": "NewEvent", "created_at": "2016-01-01T00:00:00Z", "public": "yes", "extra": [1, null],
        "actor": {"id": "7", "login": "a\"b", "site_admin": false, "url": null},
        "repo": {"id": 99999999999999999999.0, "name": 5}, "org": "acme", "payload": null,
    }));
    assert_eq!((row.text(Column::Id), row.text(Column::ActorLogin)), (Some("12"), Some("a\"b")));
    assert_eq!((row.public, row.text(Column::Payload), row.entities), (None, None, [Some(None), Some(None), None]));
    let expected = json!({
        "public": "yes", "extra": [1, null], "actor": {"id": "7", "site_admin": false},
        "repo": {"id": 99999999999999999999.0, "name": 5}, "org": "acme",
    });
    assert_eq!(other(&row), expected);
}

#[test]
fn a_timeline_record_fills_the_same_columns() {
    let repository = json!({"id": 3, "owner": "o", "name": "n", "url": "u", "organization": "acme"});
    let row = one(json!({
        "type": "WatchEvent", "created_at": "2012/04/11 15:01:38 -0700", "public": 1, "actor": "me", "url": "top",
        "actor_attributes": {"gravatar_id": "g"}, "repository": repository,
    }));
    let texts =
        [Column::Id, Column::ActorLogin, Column::ActorGravatarId, Column::RepoName, Column::RepoUrl, Column::OrgLogin];
    assert_eq!(texts.map(|it| row.text(it)), [None, Some("me"), Some("g"), Some("o/n"), Some("u"), Some("acme")]);
    assert_eq!((row.public, row.entities), (Some(true), [Some(None), Some(Some(3)), Some(None)]));
    assert_eq!(other(&row), json!({"url": "top", "actor_attributes": {"gravatar_id": "g"}, "repository": repository}));
}

#[test]
fn a_duplicate_has_the_same_type_id_and_time_or_the_same_bytes() {
    let (first, old) = (event(1, "1"), r#"{"type":"A","created_at":"2013-01-01T00:00:00Z"}"#);
    let records = [
        first.clone(),
        event(1, "2"),
        first.replace(r#""id":"1""#, r#""id":1"#).replace("00:00:00Z", "01:00:00+01:00"),
        first.replace("PushEvent", "ForkEvent"),
        first.replace(":00Z", ":01Z"),
        old.into(),
        old.into(),
        old.replace(',', ", "),
    ];
    let reading = whole(records.join("\n"));
    assert_eq!(reading.rows.iter().map(|row| row.seq).collect::<Vec<_>>(), [0, 3, 4, 5, 7]);
    assert_eq!((reading.counts.duplicates, reading.rows[0].text(Column::Payload)), (3, Some("1")));
}

#[test]
fn anything_blank_may_stand_between_records() {
    for (seam, nuls) in [("", 0), ("\r\n\r\n", 0), ("\0\0\0", 3), ("\n\u{feff}", 0), (",\n", 0)] {
        let reading = whole([decoy(1), decoy(2)].join(seam));
        assert_eq!((ids(&reading), reading.damage.len(), reading.counts.nul_bytes), (vec![1, 2], 0, nuls), "{seam:?}");
    }
    assert_eq!(ids(&whole(format!("\u{feff}[\n {},\n {}\n]\n", decoy(1), decoy(2)))), [1, 2]);
}

#[test]
fn bad_text_is_repaired_so_that_it_shows() {
    let mut text =
        event(1, r#"{"m":"caf? \ud83d \ud83d\ude00 \\ud83d \udc00"}"#).replace(r#""a""#, r#""a?""#).into_bytes();
    text.iter_mut().filter(|byte| **byte == b'?').for_each(|byte| *byte = 0x9f);
    let reading = whole(&text);
    let payload: Value = serde_json::from_str(reading.rows[0].text(Column::Payload).unwrap()).unwrap();
    assert_eq!(payload["m"], r"caf\x9f \ud83d 😀 \ud83d \udc00");
    assert_eq!(reading.rows[0].text(Column::ActorLogin), Some(r"a\x9f"));
    assert_eq!((reading.counts.repaired, &reading.damage[0].bytes), (1, &text));
}

#[test]
fn a_record_without_type_or_time_is_quarantined_alone() {
    for (bad, reason) in [
        (decoy(2).replacen("\"type\"", "\"kind\"", 1), "no type"),
        (event(2, "{}").replace("2016-01-01T", "soon"), "no usable created_at"),
    ] {
        let reading = whole([event(1, "{}"), bad.clone(), event(3, "{}")].join("\n"));
        let offset = event(1, "{}").len() as u64 + 1;
        assert_eq!(
            reading.damage,
            [Damage { seq: 1, offset, quarantined: true, reason: reason.into(), bytes: bad.into() }]
        );
        assert_eq!((ids(&reading), reading.rows[1].seq), (vec![1, 3], 2));
    }
}

/// A cut right after a whole nested event leaves the same bytes as that event spliced on.
fn is_ambiguous(kept: &[u8]) -> bool {
    kept.ends_with(event(902, "{}").as_bytes())
}

#[test]
fn a_record_cut_anywhere_costs_only_itself() {
    let victim = decoy(2).into_bytes();
    for cut in (1..victim.len()).filter(|cut| !is_ambiguous(&victim[..*cut])) {
        for (seam, after_cut) in [("\n", ""), ("\n", "\n"), ("", "")] {
            let before = [decoy(1).as_bytes(), seam.as_bytes(), &victim[..cut], after_cut.as_bytes()].concat();
            for (after, expected) in
                [([decoy(3), decoy(4)].join(seam), &[1, 3, 4][..]), (decoy(3), &[1, 3]), ("".into(), &[1])]
            {
                let reading = read(&[&before, after.as_bytes()].concat(), &[before.len()], LIMITS).unwrap().0;
                assert_eq!(ids(&reading), expected, "cut at {cut}, seam {seam:?}");
                assert_eq!(reading.damage.iter().map(|it| &it.bytes[..]).collect::<Vec<_>>(), [&victim[..cut]]);
            }
        }
    }
}

#[test]
fn a_record_that_lost_its_head_yields_no_event() {
    let victim = decoy(2);
    let nested = |cut: usize| victim.as_bytes()[cut..].starts_with(event(902, "{}").as_bytes());
    for cut in (1..victim.len()).filter(|cut| !nested(*cut)) {
        let text = [decoy(1).as_bytes(), b"\n", &victim.as_bytes()[cut..], b"\n", decoy(3).as_bytes()].concat();
        assert_eq!(ids(&read(&text, &[], LIMITS).unwrap().0), [1, 3], "cut at {cut}");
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
        _ => (0..size).map(|at| (format!("k{at}"), random_json(random, depth - 1))).collect(),
    }
}

pub(super) fn noise(random: &mut StdRng) -> Vec<u8> {
    let bits: [&[u8]; 18] = [
        b"{", b"}", b"[", b"]", b"\"", b"\\", b",", b":", b"\n", b"\0", b"\xff", b"\\u", b"\\ud800", b"-", b"0", b"e",
        b".", b"tru",
    ];
    (0..random.random_range(0..3)).flat_map(|_| bits.choose(random).unwrap().to_vec()).collect()
}

#[test]
fn damage_in_one_place_costs_at_most_the_records_that_it_touches() {
    for seed in 0..1500 {
        let random = &mut StdRng::seed_from_u64(seed);
        let (seam, mut text, mut places) = (["\n", "", "\r\n"].choose(random).unwrap(), Vec::new(), Vec::new());
        for id in 0..5 {
            let record = event(id, &random_json(random, 3).to_string());
            places.push((id, text.len()..text.len() + record.len()));
            text.extend([record.as_bytes(), seam.as_bytes()].concat());
        }
        let from = random.random_range(0..text.len());
        let to = text.len().min(from + [0, 1, 5, 300].choose(random).unwrap());
        text.splice(from..to, noise(random));

        any_input(&text, random.random_range(1..400));
        let reading = read(&text, &[], LIMITS).unwrap().0;
        for (id, _) in places.iter().filter(|(_, place)| place.end <= from || place.start >= to) {
            let found = reading.rows.iter().any(|row| row.text(Column::Id) == Some(&id.to_string()));
            assert!(found, "seed {seed} lost record {id}: {}", String::from_utf8_lossy(&text));
        }
    }
}

#[test]
fn the_scanner_agrees_with_serde_json_on_mutated_records() {
    let mut valid = 0;
    for seed in 0..5000 {
        let random = &mut StdRng::seed_from_u64(seed);
        let value = json!({"payload": random_json(random, 4), "actor": random_json(random, 2)});
        let mut text = if seed % 4 == 0 { format!("{value:#}") } else { value.to_string() }.into_bytes();
        let at = random.random_range(1..text.len() - 1);
        text.splice(at..at + random.random_range(0..2), noise(random));
        any_input(&text, 64);
        valid += u32::from(is_object(&text));
    }
    assert!((1000..4000).contains(&valid), "{valid} valid inputs test only one side");
}

#[test]
fn a_limit_fails_the_hour_and_names_its_flag() {
    let fault = |text: String| {
        read(text.as_bytes(), &[], Limits { record: 1000, depth: 8, ..LIMITS }).err().map(|it| it.to_string())
    };
    let nested = |depth: usize| event(1, &format!("{}{}", "[".repeat(depth - 1), "]".repeat(depth - 1)));
    assert_eq!(fault(nested(8)), None);
    assert!(fault(nested(9)).unwrap().contains("--max-depth"));
    assert!(fault(event(1, &format!("{:?}", "x".repeat(1000)))).unwrap().contains("--max-record"));
    assert!(fault("x".repeat(1001)).unwrap().contains("--max-record"));
}

#[test]
fn content_that_is_mostly_not_events_is_refused() {
    let verdict = |text: String, compressed| {
        read(text.as_bytes(), &[], LIMITS).unwrap().1.finish(text.len() as u64, compressed).map(|counts| counts.rows)
    };
    assert_eq!(verdict("".into(), true), Ok(0));
    assert_eq!(verdict(event(1, "{}") + &event(2, &format!("{:?}", "x".repeat(9000)))[..8000], true), Ok(1));
    for (text, compressed) in [
        ("\n".into(), false),
        ("\0\0\0".into(), true),
        ("<html>Sign in</html>".into(), false),
        (r#"{"message":"rate limit"}"#.into(), true),
        ("id,type\n".repeat(100) + &event(1, "{}"), true),
    ] {
        assert!(matches!(verdict(text.clone(), compressed), Err(Fault::Content(_))), "{text}");
    }
}
