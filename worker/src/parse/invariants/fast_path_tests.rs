//! The shortcut for usual records, with every set of vector instructions, against serde_json and the general scanner.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use serde_json::Value;

use super::tests::{LIMITS, noise};
use super::*;
use crate::parse::Shortcut;

fn is_taken(line: &[u8]) -> bool {
    let taken = |level| Shortcut::new(line, level, LIMITS.depth).record(0, 0).is_some();
    let verdict = taken(Level::new());
    assert!(vector::levels().into_iter().all(|level| taken(level) == verdict), "{}", String::from_utf8_lossy(line));
    verdict
}

/// Whether the shortcut takes `payload`, which it may only if serde_json does.
fn takes_payload(payload: &[u8]) -> bool {
    let taken = is_taken(&usual_event(1, payload, payload.len().is_multiple_of(2)));
    assert!(!taken || serde_json::from_slice::<Value>(payload).is_ok(), "took {}", String::from_utf8_lossy(payload));
    taken
}

fn string(random: &mut StdRng) -> String {
    let bits =
        ["a", "plain words ", "{", "]", ",", ":", "é😀", r"\\", r#"\""#, r"\n", r"\/", r"\u00e9", r"\ud83d\uDE00"];
    let length = random.random_range(0..6) * random.random_range(0..6);
    format!("\"{}\"", (0..length).map(|_| *bits.choose(random).unwrap()).collect::<String>())
}

/// Of the kind that the shortcut must take.
fn container(random: &mut StdRng, depth: u32) -> String {
    let (is_object, size) = (random.random(), random.random_range(0..7));
    let member = |_| {
        let value = match random.random_range(0..if depth == 0 { 2 } else { 3 }) {
            0 => ["null", "true", "false", "0", "7", "1200"].choose(random).unwrap().to_string(),
            1 => string(random),
            _ => container(random, depth - 1),
        };
        if is_object { format!("{}:{value}", string(random)) } else { value }
    };
    let members = (0..size).map(member).collect::<Vec<_>>().join(",");
    if is_object { format!("{{{members}}}") } else { format!("[{members}]") }
}

#[test]
fn usual_records_take_the_shortcut_and_read_the_same() {
    for seed in 0..150 {
        let random = &mut StdRng::seed_from_u64(seed);
        let payload = container(random, 3);
        let mut line = String::from_utf8(usual_event(1, payload.as_bytes(), random.random())).unwrap();
        if random.random() {
            line = line.replacen(r#","gravatar_id""#, r#","display_login":"A","gravatar_id""#, 1);
        }
        assert!(is_taken(line.as_bytes()), "{line}");
        // The space keeps the second copy from the shortcut. It must be known as a duplicate all the same.
        let hour = format!("{line}{}", line.replacen(':', ": ", 1));
        any_input(hour.as_bytes(), random.random_range(100..900));
        let reading = read(hour.as_bytes(), &[], LIMITS).unwrap().0;
        assert_eq!((reading.rows[0].text(Column::Payload), reading.counts.duplicates), (Some(&*payload), 1));
    }
}

#[test]
fn a_mutated_payload_is_taken_only_if_serde_json_takes_it() {
    let mut taken = 0;
    for seed in 0..2000 {
        let random = &mut StdRng::seed_from_u64(seed);
        let mut payload = container(random, 2).into_bytes();
        let at = random.random_range(0..payload.len());
        payload.splice(at..at + random.random_range(0..2), noise(random));
        taken += u32::from(takes_payload(&payload));
    }
    assert!((400..1600).contains(&taken), "{taken} valid inputs test only one side");
}

#[test]
fn every_short_run_of_tokens_is_judged_as_serde_json_does() {
    let tokens = ["{", "}", "[", "]", ",", ":", "\"\"", "0", "1", "null"];
    let random = &mut StdRng::seed_from_u64(0);
    for number in 0..10_usize.pow(4) {
        let run: String = (0..4).map(|place| tokens[number / 10_usize.pow(place) % 10]).collect();
        // The filler moves the run across the edge between two vectors.
        let filler = "1,".repeat(random.random_range(26..32));
        for payload in [format!("[{filler}[{run}]]"), format!("[{filler}{{\"\"{run}}}]")] {
            let line = usual_event(1, payload.as_bytes(), false);
            let taken = Shortcut::new(&line, Level::new(), LIMITS.depth).record(0, 0).is_some();
            assert_eq!(taken, serde_json::from_str::<Value>(&payload).is_ok(), "{payload}");
        }
    }
}

#[test]
fn escapes_and_words_are_judged_at_every_place_in_a_vector() {
    let sound = [r#""\\""#, r#""\\\"""#, r#""\u12aB""#, r#""\ud83d\ude00""#, r#""\ud7ff""#, "false", "true", "10"];
    let escapes = [r#""\""#, r#""\\"""#, r#""\x""#, r#""\u12g4""#, r#""\u12""#, r#""\ud83d""#, r#""\ude00""#, "\"\t\""];
    let words = ["fals", "falsee", "tru", "truenull", "nul1", "True", "01", "1e", "1true", "null0", r#"1"""#, r"\\"];
    for shift in 0..70 {
        for filler in [format!("\"{}\"", "x".repeat(shift)), format!("{}1", "1".repeat(shift))] {
            let takes = |value: &&str| takes_payload(format!("[{filler},{value}]").as_bytes());
            assert_eq!(sound.iter().find(|value| !takes(value)), None, "after {filler}");
            assert_eq!(escapes.into_iter().chain(words).find(takes), None, "after {filler}");
        }
    }
}

#[test]
fn a_mutated_envelope_reads_the_same_with_the_shortcut() {
    let (line, mut taken) = (usual_event(12, br#"{"a":[1]}"#, true), 0);
    for seed in 0..3 * line.len() {
        let random = &mut StdRng::seed_from_u64(seed as u64);
        let (mut text, at) = (line.clone(), seed % line.len());
        text.splice(at..at + random.random_range(0..2), noise(random));
        taken += usize::from(is_taken(&text));
        any_input(&[&text[..], &line].concat(), 300);
    }
    assert!((line.len() / 2..2 * line.len()).contains(&taken), "{taken} valid inputs test only one side");
}

#[test]
fn two_records_on_a_line_or_a_second_payload_do_not_pass_for_one() {
    let first = usual_event(1, b"{}", false);
    for hour in [
        [first.trim_ascii_end(), &usual_event(2, b"{}", false)].concat(),
        usual_event(1, br#"{},"payload":{}"#, true),
        usual_event(1, br#"{},"type":"ForkEvent","x":{}"#, false),
    ] {
        assert!(is_taken(&first) && !is_taken(&hour));
        any_input(&hour, 64);
    }
}

#[test]
fn the_shortcut_keeps_the_limits() {
    for depth in 2..70 {
        let line = usual_event(1, format!("{}{}", "[".repeat(depth - 1), "]".repeat(depth - 1)).as_bytes(), false);
        let passes = |record, depth| read(&line, &[], Limits { record, depth, ..LIMITS }).is_ok();
        let size = line.len() - 1;
        assert_eq!([passes(size, depth), passes(size, depth - 1), passes(size - 1, depth)], [true, false, false]);
        assert_eq!(is_taken(&line), depth <= 63, "{depth}");
    }
    let deep_and_wrong = format!("{}{}}}", "[".repeat(200), "]".repeat(199));
    assert!(!takes_payload(deep_and_wrong.as_bytes()));
}
