//! Frames and decodes any bytes, whole and in blocks. The first byte picks the size of the blocks.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    if let [block, text @ ..] = input {
        ghlake_worker::check::any_input(text, 1 + usize::from(*block) * 4);
    }
});
