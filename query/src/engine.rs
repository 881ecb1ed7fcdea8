//! Where reads run, and the limits that they run under.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};
use ghlake_table::Lake;
use tokio::runtime::Runtime;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};
use tokio::time::{Instant, timeout, timeout_at};
use tokio_util::task::AbortOnDropHandle;

use crate::error::{Error, Result};
use crate::table::Tables;

/// How long a read waits for one of the others to end.
const QUEUE: Duration = Duration::from_secs(10);
/// Planning recurses once for each level of an expression.
const STACK: usize = 64 << 20;

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub threads: usize,
    /// In bytes, for the sorts, joins and aggregations of all queries. What is more spills to disk.
    pub memory: u64,
    /// For a whole statement. A scan may take any time, but not this long between two batches.
    pub time: Duration,
    pub at_once: usize,
}

/// A result as it is being computed. Dropping it stops the work.
pub struct Batches {
    pub schema: SchemaRef,
    pub stream: BoxStream<'static, Result<RecordBatch>>,
}

impl Batches {
    pub(crate) fn of(batch: RecordBatch) -> Batches {
        Batches { schema: batch.schema(), stream: stream::iter([Ok(batch)]).boxed() }
    }
}

/// What the time limit is a limit on.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Timed {
    #[cfg(feature = "sql")]
    Whole,
    EachBatch,
}

pub struct Engine {
    pub(crate) tables: Tables,
    pub(crate) limits: Limits,
    #[cfg(feature = "sql")]
    pub(crate) sql: crate::sql::Shared,
    running: Arc<Semaphore>,
    /// Apart from the caller's, so that no query can hold up a heartbeat.
    runtime: OnceLock<std::io::Result<Runtime>>,
}

impl Engine {
    pub fn new(lake: Lake, limits: Limits) -> Arc<Engine> {
        Arc::new(Engine {
            tables: Tables::new(lake),
            limits,
            #[cfg(feature = "sql")]
            sql: Default::default(),
            running: Semaphore::new(limits.at_once).into(),
            runtime: OnceLock::new(),
        })
    }

    /// How many reads are running.
    pub fn running(&self) -> usize {
        self.limits.at_once - self.running.available_permits()
    }

    /// Does `work` on the engine's threads, as one of its reads.
    pub(crate) async fn run<T: Send + 'static>(
        &self,
        work: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Result<T> {
        let _turn = self.turn().await?;
        timeout(self.limits.time, self.spawn(work)?).await.map_err(|_| self.timed_out())??
    }

    /// Opens a result and computes it on the engine's threads, a batch or two ahead of its reader.
    pub(crate) async fn stream(
        self: &Arc<Self>,
        timed: Timed,
        open: impl Future<Output = Result<Batches>> + Send + 'static,
    ) -> Result<Batches> {
        let turn = self.turn().await?;
        let (limit, late) = (self.limits.time, self.timed_out());
        let ((opened, schema), (sender, mut batches)) = (oneshot::channel(), mpsc::channel(1));
        let task = self.spawn(async move {
            let (_turn, end) = (turn, Instant::now() + limit);
            let deadline = || if timed == Timed::EachBatch { Instant::now() + limit } else { end };
            let mut result = timeout_at(end, open).await.map_err(|_| late.clone())??;
            let _ = opened.send(result.schema);
            loop {
                let deadline = deadline();
                let step = async {
                    let Some(batch) = result.stream.try_next().await? else { return Ok::<_, Error>(false) };
                    Ok(sender.send(batch).await.is_ok())
                };
                if !timeout_at(deadline, step).await.map_err(|_| late.clone())?? {
                    return Ok(());
                }
                // A timeout is noticed only while its future waits.
                if Instant::now() > deadline {
                    return Err(late);
                }
            }
        })?;
        let Ok(schema) = schema.await else {
            return Err(task.await?.err().unwrap_or(Error::Failed("the query ended before it began".into())));
        };
        // The task's end comes last, so a result that was cut off never looks complete.
        let engine = self.clone();
        let end = stream::once(async move {
            let _threads = engine;
            task.await?
        })
        .try_filter_map(|()| async { Ok(None) });
        Ok(Batches {
            schema,
            stream: stream::poll_fn(move |context| batches.poll_recv(context)).map(Ok).chain(end).boxed(),
        })
    }

    async fn turn(&self) -> Result<OwnedSemaphorePermit> {
        let turn = timeout(QUEUE.min(self.limits.time / 2), self.running.clone().acquire_owned()).await;
        turn.ok().and_then(Result::ok).ok_or_else(|| {
            let limit = self.limits.at_once;
            Error::Exhausted(format!(
                "{limit} queries are running, which is the limit (--max-queries); try again later"
            ))
        })
    }

    pub(crate) fn spawn<T: Send + 'static>(
        &self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> Result<AbortOnDropHandle<T>> {
        let runtime = self.runtime.get_or_init(|| {
            let mut builder = tokio::runtime::Builder::new_multi_thread();
            builder
                .worker_threads(self.limits.threads)
                .thread_name("query")
                .thread_stack_size(STACK)
                .enable_all()
                .build()
        });
        let runtime =
            runtime.as_ref().map_err(|error| Error::Failed(format!("cannot start the query threads: {error}")))?;
        Ok(AbortOnDropHandle::new(runtime.spawn(work)))
    }

    fn timed_out(&self) -> Error {
        Error::TimedOut(format!("the query has passed its limit of {:?} (--query-timeout)", self.limits.time))
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        if let Some(Ok(runtime)) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}

#[cfg(not(feature = "sql"))]
impl Engine {
    pub async fn query(self: &Arc<Self>, _: String) -> Result<Batches> {
        Err(Error::NoSql("a statement"))
    }
}
