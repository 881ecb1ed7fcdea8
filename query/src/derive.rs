//! Derived tables. A [`Recipe`] has a query over one day of events, and perhaps a second one that merges
//! the days' results. Each query is one `stage`: it keeps a table in step with the table that it reads.

mod files;
mod recipe;
mod stage;

use std::sync::Arc;

use ghlake_table::schema::{ARCHIVE_DATE, EVENTS};
use ghlake_table::{Snapshot, derived};
use serde::Serialize;

pub use self::recipe::Recipe;
use self::stage::Stage;
use crate::engine::Engine;
use crate::error::{Error, Result};

/// How often a table is begun again because others have changed it meanwhile.
const MAX_ROUNDS: u32 = 10;

#[derive(Debug, Serialize)]
pub struct Derived {
    pub table: String,
    /// `created`, `rebuilt`, `updated` or `unchanged`.
    pub state: &'static str,
    pub version: u64,
    pub events_version: u64,
    /// The days of events that were read.
    pub days: Vec<String>,
    pub rows: u64,
}

impl Engine {
    /// The built-in recipes and those that the lake's tables hold.
    pub async fn recipes(&self) -> Result<Vec<Recipe>> {
        let mut recipes = Recipe::built_in()?;
        for table in derived::tables(&self.tables.lake, false).await? {
            match Recipe::of(&table) {
                Ok(Some(own)) if !own.is_built_in && recipes.iter().all(|it| it.name != own.name) => recipes.push(own),
                Ok(_) => {}
                Err(error) => tracing::warn!("{error}; leaving it alone"),
            }
        }
        Ok(recipes)
    }

    /// Brings the recipe's table up to date, in one commit. Any number of processes may do so at once.
    pub async fn derive(self: &Arc<Self>, recipe: Recipe, rebuild: bool) -> Result<Derived> {
        let engine = self.clone();
        self.spawn(async move {
            let named = |error| match error {
                Error::Invalid(cause) => Error::Invalid(format!("cannot derive `{}`: {cause}", recipe.name)),
                error => error,
            };
            for _ in 0..MAX_ROUNDS {
                if let Some(derived) = derive(&engine, &recipe, rebuild).await.map_err(named)? {
                    return Ok(derived);
                }
            }
            Err(Error::Failed(format!("`{}` kept changing while it was being derived; try again", recipe.name)))
        })?
        .await?
    }
}

/// `None` if another process got in between.
async fn derive(engine: &Arc<Engine>, recipe: &Recipe, rebuild: bool) -> Result<Option<Derived>> {
    let (name, partials) = (recipe.name.as_str(), derived::partials_of(&recipe.name));
    let own = match Snapshot::find(&engine.tables.lake, name).await? {
        Some(table) if table.property(derived::DEFINITION).is_none() => {
            return Err(Error::Invalid("the lake has another engine's table of that name".into()));
        }
        Some(table) => recipe.overruled_by(&table)?,
        None => None,
    };
    let recipe = own.as_ref().unwrap_or(recipe);
    let by_day = Stage {
        engine,
        recipe,
        rebuild,
        sql: &recipe.day,
        input: EVENTS,
        input_name: EVENTS,
        output: name,
        group: Some(ARCHIVE_DATE),
        split: None,
    };
    let ran = match &recipe.merge {
        None => by_day.run().await?.map(|ran| (ran.groups.clone(), ran)),
        Some(sql) => {
            let merge_by = recipe.merge_by.as_deref();
            let merge = Stage { sql, input: &partials, input_name: "partials", group: merge_by, ..by_day };
            let by_day = Stage { output: &partials, split: merge_by.filter(|it| *it != ARCHIVE_DATE), ..by_day };
            // A mistake in the merge shows before years of events are read.
            merge.schema(by_day.schema(ghlake_table::schema::events()).await?).await?;
            let Some(days) = by_day.run().await? else { return Ok(None) };
            Stage { rebuild: days.state == "rebuilt", ..merge }.run().await?.map(|ran| (days.groups, ran))
        }
    };
    let Some((days, table)) = ran else { return Ok(None) };
    let snapshot = table.snapshot;
    Ok(Some(Derived {
        table: name.into(),
        state: table.state,
        version: snapshot.version(),
        events_version: snapshot.txn(derived::EVENTS_VERSION).await?.unwrap_or_default() as u64,
        days: days.into_iter().flatten().collect(),
        rows: snapshot.files(true).await?.iter().filter_map(|file| file.rows()).sum(),
    }))
}
