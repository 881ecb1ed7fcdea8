//! Runs ingest jobs.
//!
//! [`plan`] says which hours of a job need work, and [`filter`] which of their events it keeps. The [`scheduler`]
//! leases them to workers as shards. [`finalize`] turns the workers' results into one commit and a report. A
//! [`Coordinator`] runs these steps with a real clock, the journal and workers' connections, and [`GrpcService`] offers
//! it over gRPC.
//!
//! Planning and finalizing need no coordinator, so another system such as Ray can do the scheduling between them: see
//! [`external`].
//!
//! This crate is internal to ghlake: its interface may change in any release.

mod connections;
mod coordinator;
mod driver;
mod error;
pub mod external;
pub mod filter;
pub mod finalize;
mod follow;
mod grpc;
mod jobs;
mod metrics;
pub mod plan;
mod report;
pub mod scheduler;
mod settings;
mod state;

pub use coordinator::Coordinator;
pub use error::Error;
pub use grpc::GrpcService;
pub use metrics::{CoordinatorMetrics, Totals};
pub use scheduler::WorkerLoad;
pub use settings::{CommitHooks, CoordinatorSettings};
