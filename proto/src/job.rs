//! Convenience methods on the generated messages that describe a job.

use crate::error::HourError;
use crate::range::HourRange;
use crate::v1::{Counts, Job, JobState};

impl JobState {
    /// Returns the name of the state as the command line prints it: `running`, `committed` and so on.
    pub fn name(self) -> &'static str {
        match self {
            JobState::Running => "running",
            JobState::Committed => "committed",
            JobState::Unchanged => "unchanged",
            JobState::Failed => "failed",
            JobState::Cancelled => "cancelled",
            JobState::Mirrored => "mirrored",
            JobState::Unknown | JobState::Unspecified => "unknown",
        }
    }

    /// Returns true if the job has ended and has done its work.
    pub fn is_success(self) -> bool {
        matches!(self, JobState::Committed | JobState::Unchanged | JobState::Mirrored)
    }
}

impl Job {
    /// Returns the hours that the job was asked to load. Fails if they are absent or malformed.
    pub fn range(&self) -> Result<HourRange, HourError> {
        match &self.hours {
            Some(span) => HourRange::try_from(span),
            None => Err(HourError("the job names no hours".into())),
        }
    }
}

/// Adds each count to its counterpart. A sum that would overflow stays at the largest value.
impl std::ops::AddAssign for Counts {
    fn add_assign(&mut self, other: Counts) {
        self.records = self.records.saturating_add(other.records);
        self.rows = self.rows.saturating_add(other.rows);
        self.duplicates = self.duplicates.saturating_add(other.duplicates);
        self.repaired = self.repaired.saturating_add(other.repaired);
        self.quarantined = self.quarantined.saturating_add(other.quarantined);
        self.nul_bytes = self.nul_bytes.saturating_add(other.nul_bytes);
        self.filtered = self.filtered.saturating_add(other.filtered);
    }
}
