//! Finds the derived tables of a lake.

use ghlake_delta::{Error, Lake, Result, Snapshot};
use ghlake_events::paths::PARTIALS;

/// The table property that holds the SQL which defines a derived table. A table is derived if it has this property.
pub(crate) const DEFINITION: &str = "ghlake.definition";

/// Whether to also list the partials tables, which hold the results for each day that a derived table is merged from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Partials {
    Include,
    Skip,
}

/// Loads the newest version of each derived table in the lake. Tables that other engines have made are left out.
pub async fn derived_tables(lake: &Lake, partials: Partials) -> Result<Vec<Snapshot>> {
    let mut names = lake.tables().await?;
    if partials == Partials::Include {
        names.extend(lake.tables_in(Some(&PARTIALS.into())).await?);
    }
    let mut tables = Vec::new();
    for name in names {
        match Snapshot::latest_if_exists(lake, &name).await {
            Ok(Some(table)) if table.metadata().property(DEFINITION).is_some() => tables.push(table),
            Ok(_) | Err(Error::Unusable(_)) => {}
            Err(error) => return Err(error),
        }
    }
    Ok(tables)
}
