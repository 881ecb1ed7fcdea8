//! The result of a read: a schema and a stream of record batches.

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use futures::stream::BoxStream;
use futures::{StreamExt, stream};

use crate::error::Result;

/// Rows that are computed while they are being read.
pub type BatchStream = BoxStream<'static, Result<RecordBatch>>;

/// A result that is computed while it is being read. Dropping it stops the work.
pub struct Batches {
    /// The schema of every batch.
    pub schema: SchemaRef,
    /// The rows. If the result is cut off, the stream ends with an error.
    pub stream: BatchStream,
}

impl Batches {
    /// A result that consists of one batch.
    pub fn from_batch(batch: RecordBatch) -> Batches {
        Batches { schema: batch.schema(), stream: stream::iter([Ok(batch)]).boxed() }
    }
}
