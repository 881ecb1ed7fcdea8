//! Frames and decodes any bytes, whole and in blocks: as an hour, as the payload of a usual event, and written over a
//! part of one. The first byte picks the size of the blocks, and the part.

#![no_main]

use ghlake_worker::check::{any_input, usual_event};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let [pick, text @ ..] = input else { return };
    let (pick, with_org) = (usize::from(*pick), pick % 2 == 0);
    let mut changed = usual_event(1, b"{}", with_org);
    let at = pick * changed.len() / 256;
    changed.splice(at..changed.len().min(at + text.len() / 2), text.iter().copied());
    for hour in [text, &usual_event(1, text, with_org), &changed] {
        any_input(hour, 1 + pick * 4);
    }
});
