//! What marks a table as derived, and where its parts are.

use crate::layout::PARTIALS;
use crate::{Lake, Result, Snapshot};

/// The table property that holds the SQL which defines the table.
pub const DEFINITION: &str = "ghlake.definition";
/// The `txn` whose version is that of the events table from which the rows were made.
pub const EVENTS_VERSION: &str = "ghlake.derived.events";

/// The table that holds the results of each day for `table`, if that merges them.
pub fn partials_of(table: &str) -> String {
    format!("{PARTIALS}/{table}")
}

/// The lake's derived tables. Other engines' tables are not among them.
pub async fn tables(lake: &Lake, with_partials: bool) -> Result<Vec<Snapshot>> {
    let mut names = lake.tables().await?;
    if with_partials {
        names.extend(lake.tables_in(Some(&PARTIALS.into())).await?);
    }
    let mut tables = Vec::new();
    for name in names {
        match Snapshot::find(lake, &name).await {
            Err(crate::Error::Unusable(_)) => {}
            found => tables.extend(found?.filter(|table| table.property(DEFINITION).is_some())),
        }
    }
    Ok(tables)
}
