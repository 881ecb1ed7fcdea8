//! The scans that need SQL: those with fields or expressions, a filter, keys to look up, or an order.
//!
//! `plan` builds their logical plan from the `projection` and the `lookup`s. `time_range` tells from statistics when a
//! file's events were created, by which look-ups skip files and ordered scans sort a few files at a time.

mod lookup;
mod plan;
mod projection;
mod time_range;

pub(crate) use plan::prepare_scan;
