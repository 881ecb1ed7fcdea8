//! Runs jobs: [`plan`] says which hours need work, the [`scheduler`] leases them to workers, and
//! [`settle`] turns their results into one commit and a report. [`Coordinator`] gives these a clock, a
//! journal and connections; [`Service`] puts it on gRPC.
//!
//! Planning and settling need no coordinator, so another engine can do the scheduling in between: [`by_hand`].
//!
//! This crate is internal to ghlake: its interface may change in any release.

pub mod by_hand;
mod coordinator;
mod driver;
mod error;
mod follow;
pub mod plan;
pub mod scheduler;
mod service;
pub mod settle;

pub use coordinator::{Coordinator, Derive, Gauges, Settings};
pub use error::Error;
pub use service::Service;
