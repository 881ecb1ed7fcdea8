//! Joins the stages.

pub(crate) mod hour;
pub(crate) mod stages;
