//! From text to rows, with no I/O: `frame` finds the records with the help of `json`, and `decode`
//! maps each to the schema, after `repair` if it needs that.

mod decode;
mod frame;
mod json;
mod repair;
mod row;
mod time;

pub(crate) use frame::{Cursor, Framed, Framer, Limits};
pub(crate) use json::is_object;
pub(crate) use row::{Column, Entity, Row, Rows};
