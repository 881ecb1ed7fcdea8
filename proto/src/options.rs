//! The defaults and bounds of a job's options.

use std::ops::RangeInclusive;
use std::time::Duration;

use crate::v1::Options;

const MIB: u64 = 1 << 20;

/// What workers and coordinators share. It is no part of the public interface.
#[doc(hidden)]
impl Options {
    pub fn hours_a_shard(&self) -> usize {
        self.shard_hours.unwrap_or(1) as usize
    }

    pub fn record_limit(&self) -> usize {
        self.max_record_bytes.unwrap_or(64 * MIB) as usize
    }

    pub fn depth_limit(&self) -> usize {
        self.max_depth.unwrap_or(512) as usize
    }

    pub fn hour_limit(&self) -> u64 {
        self.max_hour_bytes.unwrap_or(16 * 1024 * MIB)
    }

    pub fn retry_limit(&self) -> u32 {
        self.retries.unwrap_or(8)
    }

    pub fn connect_timeout(&self) -> Duration {
        Duration::from_millis(self.connect_timeout_ms.unwrap_or(5_000))
    }

    pub fn stall_timeout(&self) -> Duration {
        Duration::from_millis(self.stall_timeout_ms.unwrap_or(30_000))
    }

    pub fn zstd_level(&self) -> u32 {
        self.compression_level.unwrap_or(1)
    }

    /// Whether a prepared hour takes the place of a loaded one.
    pub fn replaces(&self) -> bool {
        self.overwrite || self.refresh
    }

    /// Says which option is out of bounds, or which two contradict each other.
    pub fn check(&self) -> Result<(), String> {
        let within = |flag: &str, value: Option<u64>, bounds: RangeInclusive<u64>, unit: &str| match value {
            Some(value) if !bounds.contains(&value) => {
                Err(format!("{flag} must be from {} to {}{unit}, not {value}", bounds.start(), bounds.end()))
            }
            _ => Ok(()),
        };
        within("--shard-hours", self.shard_hours.map(u64::from), 1..=744, "")?;
        within("--max-record", self.max_record_bytes, 1..=1024 * MIB, " bytes")?;
        within("--max-depth", self.max_depth.map(u64::from), 2..=1_000_000, "")?;
        within("--max-hour", self.max_hour_bytes, 1..=1 << 50, " bytes")?;
        within("--retries", self.retries.map(u64::from), 0..=1000, "")?;
        within("--connect-timeout", self.connect_timeout_ms, 1..=3_600_000, " ms")?;
        within("--stall-timeout", self.stall_timeout_ms, 1..=3_600_000, " ms")?;
        within("--compression-level", self.compression_level.map(u64::from), 1..=22, "")?;
        if self.overwrite && self.refresh {
            return Err("--overwrite reloads every hour and --refresh only those that changed: give one".into());
        }
        if self.raw_only && self.refresh {
            return Err("--refresh compares with the table, which --raw-only leaves alone: use --overwrite".into());
        }
        Ok(())
    }
}
