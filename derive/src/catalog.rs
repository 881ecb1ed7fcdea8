//! Finds the derived tables of a lake.

use ghlake_delta::{Lake, Result, Snapshot};
use ghlake_events::paths::PARTIALS;
use ghlake_events::schema::EVENTS;

/// The table property that holds the SQL which defines a derived table. A table is derived if it has this property.
pub(crate) const DEFINITION: &str = "ghlake.definition";

/// Whether to also list the partials tables, which hold the results for each day that a derived table is merged from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Partials {
    Include,
    Skip,
}

/// Loads the newest version of each derived table in the lake. Tables that other engines have made are left out.
///
/// A table that cannot be read is left out with a warning, because nothing tells whether it is a derived table.
pub async fn derived_tables(lake: &Lake, partials: Partials) -> Result<Vec<Snapshot>> {
    let mut names = lake.tables().await?;
    names.retain(|name| name != EVENTS);
    if partials == Partials::Include {
        names.extend(lake.tables_in(Some(&PARTIALS.into())).await?);
    }
    let mut tables = Vec::new();
    for name in names {
        match Snapshot::latest_if_exists(lake, &name).await {
            Ok(Some(table)) if table.metadata().property(DEFINITION).is_some() => tables.push(table),
            Ok(_) => {}
            Err(error) => tracing::warn!("`{name}` is skipped: {error}"),
        }
    }
    Ok(tables)
}
