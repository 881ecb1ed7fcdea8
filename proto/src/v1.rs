//! The protobuf messages and gRPC services, generated from the `.proto` files.
//!
//! With serde, the messages are read and written as protobuf JSON.
//!
//! Later releases add fields to messages. So build a message with `..Default::default()`, and match it with `..`.

#![allow(clippy::all, clippy::unwrap_used)]

include!(concat!(env!("OUT_DIR"), "/ghlake.v1.rs"));
include!(concat!(env!("OUT_DIR"), "/ghlake.v1.serde.rs"));
