//! Flight SQL. The server keeps nothing between calls: a statement's handle is the statement.

use std::sync::Arc;

use arrow::datatypes::Schema;
use arrow::ipc::writer::IpcWriteOptions;
use arrow_flight::decode::FlightRecordBatchStream;
use arrow_flight::error::FlightError;
use arrow_flight::sql::server::{FlightSqlService, PeekableFlightDataStream};
use arrow_flight::sql::{
    ActionClosePreparedStatementRequest, ActionCreatePreparedStatementRequest, ActionCreatePreparedStatementResult,
    Any, Command, CommandGetCatalogs, CommandGetCrossReference, CommandGetDbSchemas, CommandGetExportedKeys,
    CommandGetImportedKeys, CommandGetPrimaryKeys, CommandGetSqlInfo, CommandGetTableTypes, CommandGetTables,
    CommandGetXdbcTypeInfo, CommandPreparedStatementQuery, CommandPreparedStatementUpdate, CommandStatementIngest,
    CommandStatementQuery, CommandStatementUpdate, DoPutPreparedStatementResult, ProstMessageExt, SqlInfo,
    TicketStatementQuery,
};
use arrow_flight::{Action, FlightData, FlightDescriptor, FlightEndpoint, FlightInfo, IpcMessage, SchemaAsIpc, Ticket};
use futures::TryStreamExt;
use prost::Message;
use tonic::{Request, Status};

use super::{Answer, Items, encode, from_json, metadata, to_json};
use crate::sql::Statement;
use crate::{Batches, Engine, Error};

pub(super) struct FlightSql(pub Arc<Engine>);

/// The ticket of a question about the catalog: the question itself, under a type that no other call has.
const METADATA: &str = "type.ghlake/Metadata";

impl FlightSql {
    async fn statement_info(&self, statement: Statement, request: Request<FlightDescriptor>) -> Answer<FlightInfo> {
        let described = self.0.describe(statement).await?;
        let ticket = TicketStatementQuery { statement_handle: to_json(&described.pinned)?.into() };
        info(&described.schema, ticket.as_any(), request)
    }

    async fn metadata_info(&self, request: Request<FlightDescriptor>) -> Answer<FlightInfo> {
        let question = request.get_ref().cmd.clone();
        let schema = self.metadata(&question).await?.schema;
        info(&schema, Any { type_url: METADATA.into(), value: question }, request)
    }

    async fn metadata(&self, question: &[u8]) -> Result<Batches, Error> {
        let question = Any::decode(question).map_err(|error| Error::Invalid(error.to_string()))?;
        Ok(Batches::of(metadata::answer(&self.0, Command::try_from(question)?).await?))
    }
}

fn info(schema: &Schema, ticket: Any, request: Request<FlightDescriptor>) -> Answer<FlightInfo> {
    let endpoint = FlightEndpoint::new().with_ticket(Ticket::new(ticket.encode_to_vec()));
    let info = FlightInfo::new().try_with_schema(schema).map_err(Error::from)?;
    Ok(info.with_endpoint(endpoint).with_descriptor(request.into_inner()).into())
}

fn ipc(schema: &Schema) -> Result<bytes::Bytes, Error> {
    Ok(IpcMessage::try_from(SchemaAsIpc::new(schema, &IpcWriteOptions::default()))?.0)
}

fn read_only<T>() -> Result<T, Status> {
    Err(Error::ReadOnly("it takes no updates".into()).into())
}

type Descriptor = Request<FlightDescriptor>;
type Upload = Request<PeekableFlightDataStream>;

#[tonic::async_trait]
impl FlightSqlService for FlightSql {
    type FlightService = FlightSql;

    async fn get_flight_info_statement(&self, query: CommandStatementQuery, request: Descriptor) -> Answer<FlightInfo> {
        self.statement_info(Statement::new(query.query), request).await
    }

    async fn get_flight_info_prepared_statement(
        &self,
        query: CommandPreparedStatementQuery,
        request: Descriptor,
    ) -> Answer<FlightInfo> {
        self.statement_info(from_json("handle", &query.prepared_statement_handle)?, request).await
    }

    async fn do_get_statement(&self, ticket: TicketStatementQuery, _: Request<Ticket>) -> Answer<Items<FlightData>> {
        Ok(encode(self.0.execute(from_json("ticket", &ticket.statement_handle)?).await?))
    }

    async fn do_action_create_prepared_statement(
        &self,
        query: ActionCreatePreparedStatementRequest,
        _: Request<Action>,
    ) -> Result<ActionCreatePreparedStatementResult, Status> {
        let statement = Statement::new(query.query);
        let prepared_statement_handle = to_json(&statement)?.into();
        let described = self.0.describe(statement).await?;
        let (dataset_schema, parameter_schema) = (ipc(&described.schema)?, ipc(&described.parameters)?);
        Ok(ActionCreatePreparedStatementResult { prepared_statement_handle, dataset_schema, parameter_schema })
    }

    async fn do_put_prepared_statement_query(
        &self,
        query: CommandPreparedStatementQuery,
        request: Upload,
    ) -> Result<DoPutPreparedStatementResult, Status> {
        let mut statement: Statement = from_json("handle", &query.prepared_statement_handle)?;
        // The message that names the statement may carry no data.
        let messages = request.into_inner().try_filter(|data| futures::future::ready(!data.data_header.is_empty()));
        let mut batches = FlightRecordBatchStream::new_from_flight_data(messages.map_err(FlightError::from));
        let mut rows = 0;
        while let Some(batch) = batches.try_next().await? {
            rows += batch.num_rows();
            if rows > 1 {
                return Err(Error::Invalid("a query takes one row of parameters".into()).into());
            } else if batch.num_rows() == 1 {
                statement.bind(&batch)?;
            }
        }
        Ok(DoPutPreparedStatementResult { prepared_statement_handle: Some(to_json(&statement)?.into()) })
    }

    async fn do_action_close_prepared_statement(
        &self,
        _: ActionClosePreparedStatementRequest,
        _: Request<Action>,
    ) -> Result<(), Status> {
        Ok(())
    }

    async fn do_put_statement_update(&self, _: CommandStatementUpdate, _: Upload) -> Result<i64, Status> {
        read_only()
    }

    async fn do_put_statement_ingest(&self, _: CommandStatementIngest, _: Upload) -> Result<i64, Status> {
        read_only()
    }

    async fn do_put_prepared_statement_update(
        &self,
        _: CommandPreparedStatementUpdate,
        _: Upload,
    ) -> Result<i64, Status> {
        read_only()
    }

    async fn get_flight_info_catalogs(&self, _: CommandGetCatalogs, request: Descriptor) -> Answer<FlightInfo> {
        self.metadata_info(request).await
    }

    async fn get_flight_info_schemas(&self, _: CommandGetDbSchemas, request: Descriptor) -> Answer<FlightInfo> {
        self.metadata_info(request).await
    }

    async fn get_flight_info_tables(&self, _: CommandGetTables, request: Descriptor) -> Answer<FlightInfo> {
        self.metadata_info(request).await
    }

    async fn get_flight_info_table_types(&self, _: CommandGetTableTypes, request: Descriptor) -> Answer<FlightInfo> {
        self.metadata_info(request).await
    }

    async fn get_flight_info_sql_info(&self, _: CommandGetSqlInfo, request: Descriptor) -> Answer<FlightInfo> {
        self.metadata_info(request).await
    }

    async fn get_flight_info_xdbc_type_info(
        &self,
        _: CommandGetXdbcTypeInfo,
        request: Descriptor,
    ) -> Answer<FlightInfo> {
        self.metadata_info(request).await
    }

    async fn get_flight_info_primary_keys(&self, _: CommandGetPrimaryKeys, request: Descriptor) -> Answer<FlightInfo> {
        self.metadata_info(request).await
    }

    async fn get_flight_info_exported_keys(
        &self,
        _: CommandGetExportedKeys,
        request: Descriptor,
    ) -> Answer<FlightInfo> {
        self.metadata_info(request).await
    }

    async fn get_flight_info_imported_keys(
        &self,
        _: CommandGetImportedKeys,
        request: Descriptor,
    ) -> Answer<FlightInfo> {
        self.metadata_info(request).await
    }

    async fn get_flight_info_cross_reference(
        &self,
        _: CommandGetCrossReference,
        request: Descriptor,
    ) -> Answer<FlightInfo> {
        self.metadata_info(request).await
    }

    async fn do_get_fallback(&self, _: Request<Ticket>, message: Any) -> Answer<Items<FlightData>> {
        if message.type_url != METADATA {
            return Err(Error::Invalid("the ticket is none of this server's".into()).into());
        }
        Ok(encode(self.metadata(&message.value).await?))
    }

    async fn register_sql_info(&self, _: i32, _: &SqlInfo) {}
}
