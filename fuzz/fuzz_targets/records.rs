//! Checks the parser's invariants on arbitrary bytes.
//!
//! Under `cargo fuzz`, this is a libFuzzer target. In any other build it is an ordinary program that checks the files
//! named on its command line, such as an input that the fuzzer has saved.

#![cfg_attr(fuzzing, no_main)]

use ghlake_worker::invariants::{assert_invariants, fast_path_event};

/// The first byte of `input` selects the size of the blocks and a position in an event. The other bytes are parsed in
/// three ways: as a whole hour, as the payload of a valid event, and spliced into a valid event at that position.
fn check(input: &[u8]) {
    let [selector, bytes @ ..] = input else { return };
    let selector = usize::from(*selector);
    let with_org = selector.is_multiple_of(2);
    let block_size = 1 + selector * 4;

    let mut spliced_event = fast_path_event(1, b"{}", with_org);
    let splice_start = selector * spliced_event.len() / 256;
    let splice_end = spliced_event.len().min(splice_start + bytes.len() / 2);
    spliced_event.splice(splice_start..splice_end, bytes.iter().copied());

    for hour in [bytes, &fast_path_event(1, bytes, with_org), &spliced_event] {
        assert_invariants(hour, block_size);
    }
}

#[cfg(fuzzing)]
libfuzzer_sys::fuzz_target!(|input: &[u8]| check(input));

#[cfg(not(fuzzing))]
fn main() -> std::io::Result<()> {
    for path in std::env::args_os().skip(1) {
        check(&std::fs::read(path)?);
    }
    Ok(())
}
