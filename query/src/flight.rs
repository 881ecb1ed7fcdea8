//! Arrow Flight: a path names a table, a JSON command is a scan, and any other command is Flight SQL.

#[cfg(feature = "sql")]
mod metadata;
#[cfg(feature = "sql")]
mod sql;

use std::sync::Arc;

use arrow::ipc::writer::IpcWriteOptions;
use arrow_flight::encode::FlightDataEncoderBuilder;
use arrow_flight::error::FlightError;
use arrow_flight::flight_descriptor::DescriptorType;
use arrow_flight::flight_service_server::FlightService;
use arrow_flight::{
    Action, ActionType, Criteria, Empty, FlightData, FlightDescriptor, FlightEndpoint, FlightInfo, HandshakeRequest,
    HandshakeResponse, PollInfo, PutResult, SchemaAsIpc, SchemaResult, Ticket,
};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};
use ghlake_proto::Scan;
use tonic::{Request, Response, Status, Streaming};

use crate::{Batches, Engine, Error};

/// Half of what gRPC clients take by default, as a batch is split by its mean row. One row is never split.
const MESSAGE_BYTES: usize = 2 << 20;

type Answer<T> = Result<Response<T>, Status>;
type Items<T> = BoxStream<'static, Result<T, Status>>;

pub struct Flight(pub Arc<Engine>);

/// Hands a call to Flight SQL, if this build has it.
macro_rules! flight_sql {
    ($self:ident.$call:ident($request:ident)) => {{
        #[cfg(feature = "sql")]
        return sql::FlightSql($self.0.clone()).$call($request).await;
        #[cfg(not(feature = "sql"))]
        {
            drop($request);
            return Err(Error::NoSql("Flight SQL").into());
        }
    }};
}

/// A Flight SQL message is a protobuf `Any`, which starts with the tag of its type's name.
fn is_flight_sql(message: &[u8]) -> bool {
    matches!(message, [0x0a, _, b't', b'y', b'p', b'e', ..])
}

fn from_json<T: serde::de::DeserializeOwned>(what: &str, json: &[u8]) -> Result<T, Error> {
    serde_json::from_slice(json).map_err(|error| Error::Invalid(format!("the {what} is not valid: {error}")))
}

fn to_json(value: &impl serde::Serialize) -> Result<Vec<u8>, Error> {
    serde_json::to_vec(value).map_err(|error| Error::Failed(error.to_string()))
}

fn encode(batches: Batches) -> Response<Items<FlightData>> {
    let encoder = FlightDataEncoderBuilder::new().with_schema(batches.schema).with_max_flight_data_size(MESSAGE_BYTES);
    let messages = encoder.build(batches.stream.map_err(|error| FlightError::from(Status::from(error))));
    Response::new(messages.map_err(Status::from).boxed())
}

impl Flight {
    async fn describe(&self, descriptor: FlightDescriptor) -> Result<FlightInfo, Error> {
        let mut scan = Scan::default();
        match (descriptor.r#type(), &descriptor.path[..]) {
            (DescriptorType::Cmd, _) => scan = from_json("scan", &descriptor.cmd)?,
            (_, [table]) => scan.table = Some(table.clone()),
            (_, path) => {
                return Err(Error::NotFound(format!("a path is one table's name, like [\"events\"], not {path:?}")));
            }
        }
        let ordered = scan.ordered;
        let planned = self.0.plan_scan(scan).await?;
        let endpoint = |ticket| Ok(FlightEndpoint::new().with_ticket(Ticket::new(to_json(ticket)?)));
        Ok(FlightInfo::new()
            .try_with_schema(&planned.schema)?
            .with_descriptor(descriptor)
            .with_endpoints(planned.tickets.iter().map(endpoint).collect::<Result<_, Error>>()?)
            .with_ordered(ordered && planned.tickets.len() == 1)
            .with_total_records(planned.rows.map_or(-1, |rows| rows as i64))
            .with_app_metadata(to_json(&serde_json::json!({"version": planned.version}))?))
    }
}

#[tonic::async_trait]
impl FlightService for Flight {
    type HandshakeStream = Items<HandshakeResponse>;
    type ListFlightsStream = Items<FlightInfo>;
    type DoGetStream = Items<FlightData>;
    type DoPutStream = Items<PutResult>;
    type DoExchangeStream = Items<FlightData>;
    type DoActionStream = Items<arrow_flight::Result>;
    type ListActionsStream = Items<ActionType>;

    /// The server's guard has let the call in, and has put the token of a user and password into a bearer
    /// header. Drivers that log in that way send this header from then on.
    async fn handshake(&self, request: Request<Streaming<HandshakeRequest>>) -> Answer<Self::HandshakeStream> {
        let mut response = Response::new(stream::iter([Ok(HandshakeResponse::default())]).boxed());
        let bearer = request.metadata().get("authorization").filter(|value| value.as_bytes().starts_with(b"Bearer "));
        let bearer = bearer.cloned().unwrap_or(tonic::metadata::MetadataValue::from_static("Bearer none"));
        response.metadata_mut().insert("authorization", bearer);
        Ok(response)
    }

    async fn list_flights(&self, _: Request<Criteria>) -> Answer<Self::ListFlightsStream> {
        let mut flights = Vec::new();
        for table in self.0.tables.lake.tables().await.map_err(Error::from)? {
            match self.describe(FlightDescriptor::new_path(vec![table])).await {
                Err(Error::NotFound(cause)) => tracing::warn!("{cause}"),
                flight => flights.push(Ok(flight?)),
            }
        }
        Ok(Response::new(stream::iter(flights).boxed()))
    }

    async fn get_flight_info(&self, request: Request<FlightDescriptor>) -> Answer<FlightInfo> {
        if is_flight_sql(&request.get_ref().cmd) {
            flight_sql!(self.get_flight_info(request))
        }
        Ok(self.describe(request.into_inner()).await?.into())
    }

    async fn poll_flight_info(&self, _: Request<FlightDescriptor>) -> Answer<PollInfo> {
        Err(Status::unimplemented("use GetFlightInfo"))
    }

    async fn get_schema(&self, request: Request<FlightDescriptor>) -> Answer<SchemaResult> {
        let schema = self.get_flight_info(request).await?.into_inner().try_decode_schema().map_err(Error::from)?;
        Ok(Response::new(SchemaAsIpc::new(&schema, &IpcWriteOptions::default()).try_into().map_err(Error::from)?))
    }

    async fn do_get(&self, request: Request<Ticket>) -> Answer<Self::DoGetStream> {
        if is_flight_sql(&request.get_ref().ticket) {
            flight_sql!(self.do_get(request))
        }
        Ok(encode(self.0.read(from_json("ticket", &request.get_ref().ticket)?).await?))
    }

    async fn do_put(&self, request: Request<Streaming<FlightData>>) -> Answer<Self::DoPutStream> {
        flight_sql!(self.do_put(request))
    }

    async fn do_exchange(&self, _: Request<Streaming<FlightData>>) -> Answer<Self::DoExchangeStream> {
        Err(Status::unimplemented("use GetFlightInfo and DoGet"))
    }

    async fn do_action(&self, request: Request<Action>) -> Answer<Self::DoActionStream> {
        flight_sql!(self.do_action(request))
    }

    async fn list_actions(&self, request: Request<Empty>) -> Answer<Self::ListActionsStream> {
        flight_sql!(self.list_actions(request))
    }
}
