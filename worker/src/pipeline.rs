//! Connects the stages, and takes one hour from its spec to its result.
//!
//! `hour` decides whether an hour has to be converted at all, and retries it. `stages` is one attempt: a single pass
//! over the hour's file in which all stages run at the same time. `job` has what the hours of one job share.

pub(crate) mod hour;
pub(crate) mod job;
mod ordered_queue;
mod stages;
