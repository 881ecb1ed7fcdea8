//! Configures DataFusion, and creates sessions that share one memory pool and one folder to spill to.

use std::num::NonZeroUsize;
use std::sync::{Arc, OnceLock};

use datafusion::config::Dialect;
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::memory_pool::{FairSpillPool, TrackConsumersPool};
use datafusion::execution::runtime_env::{RuntimeEnv, RuntimeEnvBuilder};
use datafusion::prelude::{SessionConfig, SessionContext};

use super::push_commits::push_commits_udf;
use super::session::{CATALOG, SCHEMA, Session};
use crate::error::Result;
use crate::limits::Limits;
use crate::table_cache::TableCache;

/// A batch has one row for this many bytes of a thread's share of the memory. An event takes kilobytes, so a batch of
/// DataFusion's default of 8192 rows would fill a large part of a small pool.
const MEMORY_PER_BATCH_ROW: usize = 64 << 10;

pub(crate) struct SessionFactory {
    tables: Arc<TableCache>,
    limits: Limits,
    /// It is created for the first session.
    runtime_env: OnceLock<Result<Arc<RuntimeEnv>>>,
}

impl SessionFactory {
    pub fn new(tables: Arc<TableCache>, limits: Limits) -> SessionFactory {
        SessionFactory { tables, limits, runtime_env: OnceLock::new() }
    }

    /// A session for one query, in which `now()` is `now_ms`.
    pub fn session(&self, now_ms: i64) -> Result<Session> {
        let state = SessionStateBuilder::new()
            .with_config(self.config())
            .with_runtime_env(self.runtime_env()?)
            .with_default_features()
            .build();
        let mut context = SessionContext::new_with_state(state);
        datafusion_functions_json::register_all(&mut context)?;
        context.register_udf(push_commits_udf());
        Ok(Session::new(self.tables.clone(), context, now_ms))
    }

    fn config(&self) -> SessionConfig {
        let memory_per_thread = self.limits.memory_bytes as usize / self.limits.threads;
        let mut config = SessionConfig::new()
            .with_default_catalog_and_schema(CATALOG, SCHEMA)
            .with_information_schema(true)
            .with_target_partitions(self.limits.threads)
            .with_batch_size((memory_per_thread / MEMORY_PER_BATCH_ROW).clamp(256, 8192));
        // This is the only dialect that parses `payload->>'a' = 'b'` as `(payload->>'a') = 'b'`.
        config.options_mut().sql_parser.dialect = Dialect::PostgreSQL;
        config.options_mut().execution.time_zone = Some("UTC".into());
        config.options_mut().optimizer.enable_round_robin_repartition = false;
        config
    }

    fn runtime_env(&self) -> Result<Arc<RuntimeEnv>> {
        let runtime_env = self.runtime_env.get_or_init(|| {
            let pool = FairSpillPool::new(self.limits.memory_bytes as usize);
            let pool = TrackConsumersPool::new(pool, NonZeroUsize::MIN);
            Ok(RuntimeEnvBuilder::new().with_memory_pool(Arc::new(pool)).build_arc()?)
        });
        runtime_env.clone()
    }
}
