//! What all scans of one engine share.

use std::sync::Arc;

use crate::table_cache::TableCache;
#[cfg(feature = "sql")]
use crate::{limits::Limits, sql::SessionFactory};

/// Plans and reads scans. Its methods are in `scanner` for one table, and in `by_key` for look-ups and joins.
#[derive(Clone)]
pub(crate) struct Scanner {
    pub tables: Arc<TableCache>,
    #[cfg(feature = "sql")]
    pub sessions: Arc<SessionFactory>,
    #[cfg(feature = "sql")]
    pub limits: Limits,
}
