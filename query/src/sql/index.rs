//! Uses the index in queries.
//!
//! The `coverage` says which hours of a query come from which index file. A `scan` lists the row groups that its
//! `filter` cannot rule out, and reads each as a `row_group`. The node in `exec` gives their rows. Where a query only
//! aggregates those rows, the rule in `pushdown` lets the node compute a partial `aggregate` of each row group instead,
//! for which `groups` divides the rows by their dictionary codes and not by their strings.

mod aggregate;
pub(super) mod coverage;
pub(super) mod exec;
mod filter;
mod groups;
pub(super) mod pushdown;
mod row_expression;
mod row_group;
pub(super) mod scan;
