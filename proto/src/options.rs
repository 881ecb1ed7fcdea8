//! The default values of a job's options, and their validation.

use std::ops::RangeInclusive;
use std::time::Duration;

use crate::v1::Options;

const MIB: u64 = 1 << 20;

/// These methods give workers and coordinators the same defaults. They are not part of the public API.
#[doc(hidden)]
impl Options {
    /// The number of hours in one shard.
    pub fn hours_a_shard(&self) -> usize {
        self.shard_hours.unwrap_or(1) as usize
    }

    /// The largest record that an hour may have, in bytes.
    pub fn record_limit(&self) -> usize {
        self.max_record_bytes.unwrap_or(64 * MIB) as usize
    }

    /// How deeply the JSON of a record may be nested.
    pub fn depth_limit(&self) -> usize {
        self.max_depth.unwrap_or(512) as usize
    }

    /// The largest size to which an hour may decompress, in bytes.
    pub fn hour_limit(&self) -> u64 {
        self.max_hour_bytes.unwrap_or(16 * 1024 * MIB)
    }

    /// How many times a failed download is retried.
    pub fn retry_limit(&self) -> u32 {
        self.retries.unwrap_or(8)
    }

    /// How long to wait for a connection to the source.
    pub fn connect_timeout(&self) -> Duration {
        Duration::from_millis(self.connect_timeout_ms.unwrap_or(5_000))
    }

    /// How long a download may deliver no data.
    pub fn stall_timeout(&self) -> Duration {
        Duration::from_millis(self.stall_timeout_ms.unwrap_or(30_000))
    }

    /// The compression level of the Parquet files.
    pub fn zstd_level(&self) -> u32 {
        self.compression_level.unwrap_or(1)
    }

    /// Whether the job replaces hours that are already loaded.
    pub fn replaces(&self) -> bool {
        self.overwrite || self.refresh
    }

    /// Validates the options. The error names the flag that is out of bounds, or the two flags that conflict.
    pub fn check(&self) -> Result<(), String> {
        check_bounds("--shard-hours", self.shard_hours.map(u64::from), 1..=744, "")?;
        check_bounds("--max-record", self.max_record_bytes, 1..=1024 * MIB, " bytes")?;
        check_bounds("--max-depth", self.max_depth.map(u64::from), 2..=1_000_000, "")?;
        check_bounds("--max-hour", self.max_hour_bytes, 1..=1 << 50, " bytes")?;
        check_bounds("--retries", self.retries.map(u64::from), 0..=1000, "")?;
        check_bounds("--connect-timeout", self.connect_timeout_ms, 1..=3_600_000, " ms")?;
        check_bounds("--stall-timeout", self.stall_timeout_ms, 1..=3_600_000, " ms")?;
        check_bounds("--compression-level", self.compression_level.map(u64::from), 1..=22, "")?;
        if self.overwrite && self.refresh {
            return Err("--overwrite reloads every hour and --refresh only those that changed: give one".into());
        }
        if self.raw_only && self.refresh {
            return Err("--refresh compares with the table, which --raw-only does not change: use --overwrite".into());
        }
        Ok(())
    }
}

/// An option that is not set is always valid. `unit` is appended to the bounds in the error message.
fn check_bounds(flag: &str, value: Option<u64>, bounds: RangeInclusive<u64>, unit: &str) -> Result<(), String> {
    match value {
        Some(value) if !bounds.contains(&value) => {
            Err(format!("{flag} must be from {} to {}{unit}, not {value}", bounds.start(), bounds.end()))
        }
        _ => Ok(()),
    }
}
