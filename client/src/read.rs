//! The calls that read rows over Arrow Flight: scans and SQL queries.

use std::pin::Pin;
use std::task::{Context, Poll};

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use arrow_flight::decode::FlightRecordBatchStream;
use arrow_flight::flight_service_client::FlightServiceClient;
use arrow_flight::sql::{CommandStatementQuery, ProstMessageExt};
use arrow_flight::{FlightDescriptor, Ticket};
use futures::stream::BoxStream;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use ghlake_proto::Scan;
use prost::Message;

use crate::client::Client;
use crate::error::{Error, ErrorKind};
use crate::transport::Transport;

/// A scan that has been pinned to one version of its table, and split into shards that can be read in parallel.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Plan {
    /// The schema of the rows that the scan returns.
    pub schema: SchemaRef,
    /// The parts of the scan. Read each of them with [`Client::read_shard`].
    pub shards: Vec<Shard>,
}

/// One part of a scan, as the bytes of a Flight ticket.
///
/// It can be read later, and through any server of the same lake, until a vacuum removes the files of its version.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Shard(pub Vec<u8>);

/// A stream of record batches. Dropping it cancels the work on the server.
pub struct Batches {
    schema: SchemaRef,
    stream: BoxStream<'static, Result<RecordBatch, Error>>,
}

impl Batches {
    /// Returns the schema of the batches. It is known before the first batch arrives.
    pub fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }
}

impl Stream for Batches {
    type Item = Result<RecordBatch, Error>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.stream.poll_next_unpin(context)
    }
}

impl Client {
    /// Runs `scan`, and returns all of its rows. The shards are read one after the other.
    pub async fn scan(&self, scan: &Scan) -> Result<Batches, Error> {
        let plan = self.plan(scan).await?;
        Ok(self.read_all_shards(plan))
    }

    /// Runs one SQL statement, and returns its rows.
    pub async fn query(&self, sql: &str) -> Result<Batches, Error> {
        let command = CommandStatementQuery { query: sql.into(), transaction_id: None };
        let plan = self.plan_command(command.as_any().encode_to_vec()).await?;
        Ok(self.read_all_shards(plan))
    }

    /// Splits `scan` into shards without reading them. Read each shard with [`Client::read_shard`].
    pub async fn plan(&self, scan: &Scan) -> Result<Plan, Error> {
        let command = serde_json::to_vec(scan).map_err(|error| Error::new(ErrorKind::Invalid, error.to_string()))?;
        self.plan_command(command).await
    }

    /// Returns the rows of one shard of a [`Plan`]. Nothing is sent to the server until the stream is polled.
    pub fn read_shard(&self, shard: &Shard) -> BoxStream<'static, Result<RecordBatch, Error>> {
        let mut service = self.flight_service();
        let ticket = Ticket::new(shard.0.clone());
        let response = stream::once(async move { service.do_get(ticket).await });
        let messages = response.map_ok(tonic::Response::into_inner).try_flatten();
        let batches = FlightRecordBatchStream::new_from_flight_data(messages.err_into());
        let url = self.url.clone();
        batches.map_err(move |error| Error::from_flight(&url, error)).boxed()
    }

    fn read_all_shards(&self, plan: Plan) -> Batches {
        let client = self.clone();
        let batches = stream::iter(plan.shards).flat_map(move |shard| client.read_shard(&shard));
        Batches { schema: plan.schema, stream: batches.boxed() }
    }

    /// Sends `command`, which is a scan in JSON or a Flight SQL message, in a `GetFlightInfo` call.
    async fn plan_command(&self, command: Vec<u8>) -> Result<Plan, Error> {
        let descriptor = FlightDescriptor::new_cmd(command);
        let info = self.message_of(self.flight_service().get_flight_info(descriptor).await)?;
        let mut shards = Vec::new();
        for endpoint in &info.endpoint {
            if let Some(ticket) = &endpoint.ticket {
                shards.push(Shard(ticket.ticket.to_vec()));
            }
        }
        let schema = info.try_decode_schema().map_err(|error| Error::new(ErrorKind::Failed, error.to_string()))?;
        Ok(Plan { schema: schema.into(), shards })
    }

    /// Messages have no size limit here. A message must hold at least one whole row, and the only limit on the size of
    /// a row is the one that was set by the job that loaded it.
    pub(crate) fn flight_service(&self) -> FlightServiceClient<Transport> {
        FlightServiceClient::new(self.transport.clone()).max_decoding_message_size(usize::MAX)
    }
}
