//! `ghlake coordinator` and `ghlake serve`.

use std::sync::Arc;
use std::time::Duration;

use arrow_flight::flight_service_server::FlightServiceServer;
use clap::Args;
use ghlake_coordinator::scheduler::Config;
use ghlake_coordinator::{Coordinator, Service, Settings};
use ghlake_proto::v1::jobs_server::JobsServer;
use ghlake_proto::v1::workers_server::WorkersServer;
use ghlake_query::{Engine, Flight};
use ghlake_table::Snapshot;
use tonic::service::Routes;

use crate::args::{self, LakeArg, QueryArgs, SourceArg};
use crate::failure::{Failure, Result};
use crate::server::{Listen, Watched, page};
use crate::signals;

/// The largest message that a server takes.
const MAX_MESSAGE: usize = 16 << 20;
/// How long reads may go on after SIGTERM: within the 30 s that Kubernetes allows by default.
const READ_GRACE: Duration = Duration::from_secs(25);

#[derive(Args)]
pub struct CoordinatorCommand {
    #[command(flatten)]
    lake: LakeArg,
    #[command(flatten)]
    source: SourceArg,
    /// After a restart it resumes the jobs that were submitted under this name [default: the value of --listen]
    #[arg(long, env = "GHLAKE_NAME", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    name: Option<String>,
    /// A worker that is silent for this long loses its shards
    #[arg(long, env = "GHLAKE_LEASE", value_name = "TIME", default_value = "20s", value_parser = args::duration)]
    lease: Duration,
    /// The least time before a job's last shards get a second attempt
    #[arg(long, env = "GHLAKE_STRAGGLER_AFTER", value_name = "TIME", default_value = "10s", value_parser = args::duration)]
    straggler_after: Duration,
    /// Unfinished jobs at once
    #[arg(long, env = "GHLAKE_MAX_JOBS", value_name = "N", default_value = "64", value_parser = args::count)]
    max_jobs: usize,
    #[command(flatten)]
    listen: Listen,
    #[command(flatten)]
    query: QueryArgs,
}

impl CoordinatorCommand {
    pub async fn run(self) -> Result {
        if self.lease < Duration::from_millis(500) {
            return Err(Failure::usage("--lease must be 500ms or more"));
        }
        let source = self.source.source(false)?;
        // The port comes first: a second coordinator that cannot have it must not resume the first one's jobs.
        let (stop, door) = (signals::stop()?, self.listen.open(true).await?);
        let lake = self.lake.open_or_create().await?;
        let engine = self.query.engine(lake.clone(), true);
        let settings = Settings {
            name: self.name.unwrap_or(self.listen.listen.clone()),
            source,
            converter: ghlake_worker::CONVERTER,
            scheduling: Config { lease: self.lease, straggler: self.straggler_after },
            heartbeat: (self.lease / 4).min(Duration::from_secs(1)),
            max_jobs: self.max_jobs,
            derive: super::deriver(engine.clone()),
        };
        let coordinator = Coordinator::start(lake.clone(), settings).await?;
        let service = Service(coordinator.clone());
        let routes = flight(&engine)
            .add_service(JobsServer::new(service.clone()).max_decoding_message_size(MAX_MESSAGE))
            .add_service(WorkersServer::new(service).max_decoding_message_size(MAX_MESSAGE));
        let routes = routes.into_axum_router().merge(page::routes(coordinator.clone(), lake)).into();
        let watched = Watched { coordinator: Some(coordinator), engine: Some(engine), worker: None };
        // Workers' streams never end, and the journal makes any moment a good one to stop.
        door.serve(routes, watched, stop, Duration::ZERO).await
    }
}

#[derive(Args)]
pub struct Serve {
    /// Stop when stdin closes, as it does when the program that started this one dies
    #[arg(long, hide = true)]
    until_stdin_closes: bool,
    #[command(flatten)]
    lake: LakeArg,
    #[command(flatten)]
    listen: Listen,
    #[command(flatten)]
    query: QueryArgs,
}

impl Serve {
    pub async fn run(self) -> Result {
        let (stop, door) = (signals::stop()?, self.listen.open(false).await?);
        let lake = self.lake.open()?;
        Snapshot::events(&lake).await?;
        if self.until_stdin_closes {
            std::thread::spawn(|| {
                let _ = std::io::copy(&mut std::io::stdin(), &mut std::io::sink());
                std::process::exit(0)
            });
        }
        let engine = self.query.engine(lake, true);
        door.serve(flight(&engine), Watched { engine: Some(engine), ..Default::default() }, stop, READ_GRACE).await
    }
}

fn flight(engine: &Arc<Engine>) -> Routes {
    Routes::new(FlightServiceServer::new(Flight(engine.clone())).max_decoding_message_size(MAX_MESSAGE))
}
