//! The source of every view: one row for each event, with the same columns in every period of the archive.
//!
//! Its `stored` columns come from columns of the events table, and its `details` from an `event`, whose JSON is parsed
//! into the types of `record`. The `provider` presents the source to DataFusion and chooses the files to read, the
//! `converter` turns a batch of events into a batch of the source, and `exec` is the plan node that joins the two.

mod converter;
mod details;
mod event;
mod exec;
mod json;
mod provider;
mod record;
mod schema;
mod stored;

pub(super) use provider::ActivityProvider;
pub(super) use schema::source_schema;
