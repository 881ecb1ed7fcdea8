//! Scans and SQL over Arrow Flight.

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

use crate::connect::Transport;
use crate::{Client, Error, ErrorKind};

/// A scan, pinned to one version of its table and split for parallel readers.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Plan {
    pub schema: SchemaRef,
    pub shards: Vec<Shard>,
}

/// A Flight ticket. Any server over the same lake can read it, at any later time.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Shard(pub Vec<u8>);

/// A stream of record batches. Dropping it cancels the work on the server.
pub struct Batches {
    schema: SchemaRef,
    stream: BoxStream<'static, Result<RecordBatch, Error>>,
}

impl Batches {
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
    /// All rows of `scan`, shard after shard.
    pub async fn scan(&self, scan: &Scan) -> Result<Batches, Error> {
        Ok(self.read(self.plan(scan).await?))
    }

    /// Runs one SQL statement.
    pub async fn query(&self, sql: &str) -> Result<Batches, Error> {
        let command = CommandStatementQuery { query: sql.into(), transaction_id: None };
        Ok(self.read(self.describe(command.as_any().encode_to_vec()).await?))
    }

    /// The shards of `scan`, for [`Client::read_shard`].
    pub async fn plan(&self, scan: &Scan) -> Result<Plan, Error> {
        self.describe(serde_json::to_vec(scan).map_err(|error| Error::new(ErrorKind::Invalid, error.to_string()))?)
            .await
    }

    pub fn read_shard(&self, shard: &Shard) -> BoxStream<'static, Result<RecordBatch, Error>> {
        let (mut calls, ticket, server) = (self.flight(), Ticket::new(shard.0.clone()), self.server.clone());
        let messages =
            stream::once(async move { calls.do_get(ticket).await }).map_ok(tonic::Response::into_inner).try_flatten();
        let batches = FlightRecordBatchStream::new_from_flight_data(messages.err_into());
        batches.map_err(move |error| Error::of_flight(&server, error)).boxed()
    }

    fn read(&self, plan: Plan) -> Batches {
        let client = self.clone();
        Batches {
            schema: plan.schema,
            stream: stream::iter(plan.shards).flat_map(move |shard| client.read_shard(&shard)).boxed(),
        }
    }

    async fn describe(&self, command: Vec<u8>) -> Result<Plan, Error> {
        let info = self.flight().get_flight_info(FlightDescriptor::new_cmd(command)).await;
        let info = info.map_err(|status| self.failed(status))?.into_inner();
        let shards = info
            .endpoint
            .iter()
            .filter_map(|endpoint| Some(Shard(endpoint.ticket.as_ref()?.ticket.to_vec())))
            .collect();
        let schema = info.try_decode_schema().map_err(|error| Error::new(ErrorKind::Failed, error.to_string()))?;
        Ok(Plan { schema: schema.into(), shards })
    }

    /// A message is as large as its largest row, which only the job that loaded it has limited.
    fn flight(&self) -> FlightServiceClient<Transport> {
        FlightServiceClient::new(self.transport.clone()).max_decoding_message_size(usize::MAX)
    }
}
