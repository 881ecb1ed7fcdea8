//! All that needs DataFusion. A `session` knows the lake's tables and `views`; the `provider` lets it read
//! a table's pieces, less what `prune` rules out. A `statement` is SQL, and `scan` builds the same kind of
//! plan from a scan's parts.

mod commits;
mod error;
mod provider;
mod prune;
mod scan;
mod session;
mod statement;
mod syntax;
mod views;
mod yielding;

pub(crate) use provider::Provider;
pub(crate) use scan::open_scan;
pub(crate) use session::{CATALOG, SCHEMA, Session, Shared};
pub(crate) use statement::Statement;
pub(crate) use syntax::{Script, quoted, script};
pub(crate) use views::{VIEW_RULES, VIEWS};
