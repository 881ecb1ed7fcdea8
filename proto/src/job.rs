//! Small readings of the job messages.

use crate::v1::{Counts, Job, JobState};
use crate::{HourError, HourRange};

impl JobState {
    /// The state as the command line spells it: `running`, `committed` and so on.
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

    /// Whether the job ended with its work done.
    pub fn is_success(self) -> bool {
        matches!(self, JobState::Committed | JobState::Unchanged | JobState::Mirrored)
    }
}

impl Job {
    /// The hours that the job was asked for.
    pub fn range(&self) -> Result<HourRange, HourError> {
        self.hours.as_ref().ok_or_else(|| HourError("the job names no hours".into()))?.try_into()
    }
}

impl std::ops::AddAssign for Counts {
    fn add_assign(&mut self, other: Counts) {
        self.records = self.records.saturating_add(other.records);
        self.rows = self.rows.saturating_add(other.rows);
        self.duplicates = self.duplicates.saturating_add(other.duplicates);
        self.repaired = self.repaired.saturating_add(other.repaired);
        self.quarantined = self.quarantined.saturating_add(other.quarantined);
        self.nul_bytes = self.nul_bytes.saturating_add(other.nul_bytes);
    }
}
