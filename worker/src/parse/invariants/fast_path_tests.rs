//! Compares the fast path with serde_json and with the general scanner, using every instruction set that is available.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use serde_json::Value;

use super::tests::{OPTIONS, random_noise};
use super::*;
use crate::parse::fast_path::FastPath;

/// Whether the fast path accepts `line`. All instruction sets must agree.
fn fast_path_accepts(line: &[u8]) -> bool {
    let accepted = |level| FastPath::new(line, level, OPTIONS.max_depth).parse_record(0, 0).is_some();
    let verdict = accepted(Level::new());
    assert!(
        simd::supported_levels().into_iter().all(|level| accepted(level) == verdict),
        "{}",
        String::from_utf8_lossy(line)
    );
    verdict
}

/// Whether the fast path accepts an event with this payload. It may only do so if serde_json accepts the payload.
fn fast_path_accepts_payload(payload: &[u8]) -> bool {
    let accepted = fast_path_accepts(&fast_path_event(1, payload, payload.len().is_multiple_of(2)));
    assert!(
        !accepted || serde_json::from_slice::<Value>(payload).is_ok(),
        "accepted {}",
        String::from_utf8_lossy(payload)
    );
    accepted
}

fn random_string(random: &mut StdRng) -> String {
    let fragments =
        ["a", "plain words ", "{", "]", ",", ":", "é😀", r"\\", r#"\""#, r"\n", r"\/", r"\u00e9", r"\ud83d\uDE00"];
    let length = random.random_range(0..6) * random.random_range(0..6);
    format!("\"{}\"", (0..length).map(|_| *fragments.choose(random).unwrap()).collect::<String>())
}

/// An object or array that has only the JSON which the fast path must accept.
fn random_container(random: &mut StdRng, depth: u32) -> String {
    let is_object = random.random();
    let size = random.random_range(0..7);
    let member = |_| {
        let value = match random.random_range(0..if depth == 0 { 2 } else { 3 }) {
            0 => ["null", "true", "false", "0", "7", "1200"].choose(random).unwrap().to_string(),
            1 => random_string(random),
            _ => random_container(random, depth - 1),
        };
        if is_object { format!("{}:{value}", random_string(random)) } else { value }
    };
    let members = (0..size).map(member).collect::<Vec<_>>().join(",");
    if is_object { format!("{{{members}}}") } else { format!("[{members}]") }
}

#[test]
fn common_records_take_the_fast_path_and_give_the_same_rows() {
    for seed in 0..150 {
        let random = &mut StdRng::seed_from_u64(seed);
        let payload = random_container(random, 3);
        let mut line = String::from_utf8(fast_path_event(1, payload.as_bytes(), random.random())).unwrap();
        if random.random() {
            line = line.replacen(r#","gravatar_id""#, r#","display_login":"A","gravatar_id""#, 1);
        }
        assert!(fast_path_accepts(line.as_bytes()), "{line}");
        // The space sends the second copy down the general path. It must still be recognized as a duplicate.
        let hour = format!("{line}{}", line.replacen(':', ": ", 1));
        assert_invariants(hour.as_bytes(), random.random_range(100..900));
        let parsed = parse_hour(hour.as_bytes(), &[], OPTIONS).unwrap().0;
        assert_eq!((parsed.rows[0].string(StringColumn::Payload), parsed.counts.duplicates), (Some(&*payload), 1));
    }
}

#[test]
fn a_mutated_payload_is_accepted_only_if_serde_json_accepts_it() {
    let mut accepted = 0;
    for seed in 0..2000 {
        let random = &mut StdRng::seed_from_u64(seed);
        let mut payload = random_container(random, 2).into_bytes();
        let position = random.random_range(0..payload.len());
        payload.splice(position..position + random.random_range(0..2), random_noise(random));
        accepted += u32::from(fast_path_accepts_payload(&payload));
    }
    assert!((400..1600).contains(&accepted), "{accepted} inputs were accepted, so one outcome is hardly tested");
}

#[test]
fn every_short_run_of_tokens_is_accepted_exactly_if_serde_json_accepts_it() {
    let tokens = ["{", "}", "[", "]", ",", ":", "\"\"", "0", "1", "null"];
    let random = &mut StdRng::seed_from_u64(0);
    for number in 0..10_usize.pow(4) {
        let run: String = (0..4).map(|digit| tokens[number / 10_usize.pow(digit) % 10]).collect();
        // The padding moves the run across the edge between two vectors.
        let padding = "1,".repeat(random.random_range(26..32));
        for payload in [format!("[{padding}[{run}]]"), format!("[{padding}{{\"\"{run}}}]")] {
            let line = fast_path_event(1, payload.as_bytes(), false);
            let accepted = FastPath::new(&line, Level::new(), OPTIONS.max_depth).parse_record(0, 0).is_some();
            assert_eq!(accepted, serde_json::from_str::<Value>(&payload).is_ok(), "{payload}");
        }
    }
}

#[test]
fn escapes_and_scalars_are_validated_at_every_position_in_a_vector() {
    let valid_values =
        [r#""\\""#, r#""\\\"""#, r#""\u12aB""#, r#""\ud83d\ude00""#, r#""\ud7ff""#, "false", "true", "10"];
    let bad_escapes =
        [r#""\""#, r#""\\"""#, r#""\x""#, r#""\u12g4""#, r#""\u12""#, r#""\ud83d""#, r#""\ude00""#, "\"\t\""];
    let bad_scalars =
        ["fals", "falsee", "tru", "truenull", "nul1", "True", "01", "1e", "1true", "null0", r#"1"""#, r"\\"];
    for shift in 0..70 {
        for padding in [format!("\"{}\"", "x".repeat(shift)), format!("{}1", "1".repeat(shift))] {
            let accepts = |value: &&str| fast_path_accepts_payload(format!("[{padding},{value}]").as_bytes());
            assert_eq!(valid_values.iter().find(|value| !accepts(value)), None, "after {padding}");
            assert_eq!(bad_escapes.into_iter().chain(bad_scalars).find(accepts), None, "after {padding}");
        }
    }
}

#[test]
fn a_mutated_envelope_gives_the_same_result_with_the_fast_path() {
    let line = fast_path_event(12, br#"{"a":[1]}"#, true);
    let mut accepted = 0;
    for seed in 0..3 * line.len() {
        let random = &mut StdRng::seed_from_u64(seed as u64);
        let mut text = line.clone();
        let position = seed % line.len();
        text.splice(position..position + random.random_range(0..2), random_noise(random));
        accepted += usize::from(fast_path_accepts(&text));
        assert_invariants(&[&text[..], &line].concat(), 300);
    }
    assert!(
        (line.len() / 2..2 * line.len()).contains(&accepted),
        "{accepted} inputs were accepted, so one outcome is hardly tested"
    );
}

#[test]
fn two_records_on_a_line_or_a_second_payload_are_not_mistaken_for_one_record() {
    let first = fast_path_event(1, b"{}", false);
    for hour in [
        [first.trim_ascii_end(), &fast_path_event(2, b"{}", false)].concat(),
        fast_path_event(1, br#"{},"payload":{}"#, true),
        fast_path_event(1, br#"{},"type":"ForkEvent","x":{}"#, false),
    ] {
        assert!(fast_path_accepts(&first) && !fast_path_accepts(&hour));
        assert_invariants(&hour, 64);
    }
}

#[test]
fn the_fast_path_enforces_the_limits() {
    for depth in 2..70 {
        let line = fast_path_event(1, format!("{}{}", "[".repeat(depth - 1), "]".repeat(depth - 1)).as_bytes(), false);
        let passes = |max_record_bytes, max_depth| {
            parse_hour(&line, &[], ParseOptions { max_record_bytes, max_depth, ..OPTIONS }).is_ok()
        };
        let size = line.len() - 1;
        assert_eq!([passes(size, depth), passes(size, depth - 1), passes(size - 1, depth)], [true, false, false]);
        assert_eq!(fast_path_accepts(&line), depth <= 63, "{depth}");
    }
    let deep_and_wrong = format!("{}{}}}", "[".repeat(200), "]".repeat(199));
    assert!(!fast_path_accepts_payload(deep_and_wrong.as_bytes()));
}
