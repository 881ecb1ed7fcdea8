//! The third stage: turns blocks of text into rows. It does no I/O.
//!
//! `frame` finds the records in a block. It first offers each record to the `fast_path`, which handles the one shape
//! that nearly all events have, and checks payloads with the `simd_validator`. Any other record takes the general path:
//! the `scanner` validates it and notes where its members are (`envelope`), `bigquery` restores a record that was
//! exported from BigQuery, `repair` fixes invalid text, and `decode` maps the members to a `row`. The table's `filter`
//! then keeps the row or not, by names whose `gaps` are filled as the views fill them. Finally, `sequence` joins the
//! blocks of an hour, numbers the rows, drops duplicates, and counts each column's type `mismatch`.

mod bigquery;
mod decode;
mod envelope;
mod escape;
mod fast_path;
pub(crate) mod filter;
pub(crate) mod frame;
mod gaps;
mod identity;
mod integer;
pub mod invariants;
mod mismatch;
mod object_builder;
mod repair;
pub(crate) mod row;
mod scanner;
pub(crate) mod sequence;
mod simd_strings;
mod simd_validator;
mod timestamp;
