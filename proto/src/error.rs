//! The error for invalid hours and ranges of hours.

/// Says why some text is not a valid hour or range of hours, or why a range lies outside the archive.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct HourError(pub(crate) String);
