//! The positional arguments FROM and TO, which name a range of hours.

use clap::Args;
use ghlake_proto::HourRange;

use crate::error::Result;

/// What to tell a user who has to give a range.
pub const ASK_FOR_RANGE: &str = "name the hours, like 2016-01-01 or 2016-01-01-5 2016-01-01-9";

/// A range of hours, as the user wrote it.
#[derive(Args)]
pub struct HourRangeArgs {
    /// The start of the range, as a year, month, day or hour: 2016, 2016-01, 2016-01-01 or 2016-01-01-5
    pub from: Option<String>,
    /// The end of the range, inclusive, in any of the same forms [default: the end of FROM]
    pub to: Option<String>,
}

impl HourRangeArgs {
    /// The range, limited to the period that the archive covers. `None` if no range was given.
    pub fn optional_range(&self) -> Result<Option<HourRange>> {
        let Some(from) = &self.from else { return Ok(None) };
        let requested = HourRange::parse(from, self.to.as_deref())?;
        let range = requested.within_archive(chrono::Utc::now())?;
        self.warn_about_time_zone(range);
        if range != requested {
            tracing::info!("limiting the range to the period that the archive covers: {range}");
        }
        Ok(Some(range))
    }

    /// Warns if FROM or TO is written as a UTC time, but falls in the years whose files are not named by UTC.
    pub fn warn_about_time_zone(&self, range: HourRange) {
        let mut bounds = self.from.iter().chain(&self.to);
        if bounds.any(|bound| HourRange::zone_misleads(bound)) {
            tracing::warn!(
                "files of 2012 to 2014 are named by US Pacific time; taking {range} as file names, not as UTC"
            );
        }
    }
}
