//! The flags that limit the resources of a worker.

use std::sync::Arc;

use clap::Args;
use ghlake_worker::{Settings, Worker};

use crate::args::values::{parse_count, parse_memory};

/// The threads, downloads and memory of a worker in this process.
#[derive(Args)]
#[command(next_help_heading = "Worker")]
pub struct WorkerArgs {
    /// The number of threads that convert hours [default: one for each core that the process may use]
    #[arg(long, env = "GHLAKE_THREADS", value_name = "N", value_parser = parse_count)]
    pub threads: Option<usize>,
    /// The maximum number of concurrent downloads [default: 10 per thread, at most 64]
    #[arg(long, env = "GHLAKE_DOWNLOADS", value_name = "N", value_parser = parse_count)]
    downloads: Option<usize>,
    /// The memory budget for converting hours [default: 128MiB plus 128MiB per thread]
    #[arg(long, env = "GHLAKE_MEMORY", value_name = "SIZE", value_parser = parse_memory)]
    pub memory: Option<u64>,
}

impl WorkerArgs {
    /// Creates a worker with these resources.
    pub fn create_worker(&self) -> Arc<Worker> {
        Worker::new(Settings::new(self.threads, self.downloads, self.memory))
    }
}
