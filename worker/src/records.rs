//! From text to rows, with no I/O: `frame` finds the records with the help of `json`, and `decode`
//! maps each to the schema, after `repair` if it needs that. `usual`, with `compact` for payloads, does
//! the same much faster for records of the usual shape.

mod compact;
mod decode;
mod frame;
mod json;
mod repair;
mod row;
mod time;
mod usual;

pub(crate) use frame::{Cursor, Framed, Framer, Limits};
pub(crate) use json::is_object;
pub(crate) use row::{Column, Entity, Row, Rows, Text};
#[cfg(test)]
pub(crate) use usual::Shortcut;
