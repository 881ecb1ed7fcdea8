//! Parsers for the values of flags: durations, counts and memory sizes.

use std::num::NonZeroUsize;
use std::time::Duration;

use bytesize::ByteSize;

/// A century. Longer durations are cut to this, so that adding one to a time never overflows.
pub const MAX_DURATION: Duration = Duration::from_secs(100 * 365 * 24 * 3600);

const MIN_MEMORY_BYTES: u64 = 16 << 20;

/// Parses a duration such as `30s` or `7d`.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    match humantime::parse_duration(text) {
        Ok(duration) => Ok(duration.min(MAX_DURATION)),
        Err(_) => Err("write a time like 30s, 10m, 24h or 7d".into()),
    }
}

/// Parses a small positive number, such as a number of threads.
pub fn parse_count(text: &str) -> Result<usize, String> {
    match text.parse() {
        Ok(count @ 1..=1024) => Ok(count),
        _ => Err("give a number from 1 to 1024".into()),
    }
}

/// The default number of threads: one for each core that the process may use.
pub fn core_count() -> usize {
    std::thread::available_parallelism().map_or(1, NonZeroUsize::get)
}

/// Parses a memory limit such as `512MiB` into bytes.
pub fn parse_memory(text: &str) -> Result<u64, String> {
    match text.parse() {
        Ok(ByteSize(bytes)) if bytes >= MIN_MEMORY_BYTES => Ok(bytes),
        _ => Err("give a size of 16MiB or more".into()),
    }
}

/// Converts a parsed duration to milliseconds, the unit of the protobuf messages.
pub fn to_millis(duration: Duration) -> u64 {
    duration.as_millis() as u64
}
