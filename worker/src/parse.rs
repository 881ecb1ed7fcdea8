//! From text to rows, with no I/O: `frame` finds the records with the help of `json`, and `decode`
//! maps each to the schema, after `repair` if it needs that. `usual`, with `compact` for payloads, does
//! the same much faster for records of the usual shape.

mod decode;
mod fast_path;
mod frame;
pub mod invariants;
mod repair;
mod row;
mod scanner;
pub(crate) mod sequence;
mod simd_validator;
mod timestamp;

#[cfg(test)]
pub(crate) use fast_path::Shortcut;
pub(crate) use frame::{Cursor, Framed, Framer, Limits};
pub(crate) use row::{Column, Entity, Row, Rows, Text};
pub(crate) use scanner::is_object;
