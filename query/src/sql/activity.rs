//! The source of every view: one row for each event, with the same columns in every period of the archive.
//!
//! Its `stored` columns come from columns of the events table, and its `details` from an `event`, whose JSON is parsed
//! into the types of `record`. The `provider` presents the source to DataFusion, and reads what it can from the index.
//! For the rest, `events_scan` chooses the files and columns to read, the `converter` turns a batch of events into a
//! batch of the source, and `exec` is the plan node that joins the two.

mod commits;
mod converter;
mod details;
mod event;
mod events_scan;
mod exec;
mod json;
mod json_reader;
mod provider;
mod record;
mod schema;
mod stored;

pub(super) use commits::push_commits_udf;
pub use events_scan::activity_rows;
pub(super) use provider::{ActivityProvider, ViewColumns};
pub use schema::activity_schema;
