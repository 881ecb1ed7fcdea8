//! One step of a refresh: a query that keeps an output table consistent with an input table.
//!
//! The input's files fall into groups by one partition column, and so do the output's. The output records the version
//! of the input that it was computed from. The groups whose files differ between that version and the newest one are
//! computed again, and their new files replace the old ones in one commit.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use arrow::datatypes::{Schema, SchemaRef};
use ghlake_delta::commit::{Outcome, TableLog};
use ghlake_delta::operations::ReplaceFiles;
use ghlake_delta::{AddFile, AsOf, Metadata, Snapshot, Stats, Transaction, crash_point, now_ms};
use ghlake_events::schema::EVENTS;
use ghlake_events::table::{files_in_hour_order, load};
use ghlake_query::{Engine, Error, PlannedQuery, QueryInput, Result, VIEWS_VERSION};

use super::report::RefreshState;
use super::schema::output_schema;
use super::write::GroupWriter;
use crate::catalog::DEFINITION;
use crate::definition::{Origin, ViewDefinition};
use crate::table_properties::{BUILT_IN, EVENTS_VERSION, INPUT_TABLE_ID, INPUT_VERSION, VIEWS};

const PROGRESS_INTERVAL: Duration = Duration::from_secs(5);

/// A value of the group column, as the log spells it. It is `None` for null, and if there is no group column.
pub(super) type Group = Option<String>;

type FilesByGroup = BTreeMap<Group, Vec<AddFile>>;

#[derive(Clone, Copy)]
pub(super) struct RefreshStep<'a> {
    pub engine: &'a Engine,
    pub definition: &'a ViewDefinition,
    /// Whether to compute all groups, and not only those that have changed.
    pub rebuild: bool,
    pub sql: &'a str,
    pub input_table: &'a str,
    /// The name by which the query reads its input.
    pub input_name: &'a str,
    pub output_table: &'a str,
    /// A partition column of both tables. Without one, all of the input is one group.
    pub group_column: Option<&'a str>,
    /// A second partition column of the output.
    pub subpartition_column: Option<&'a str>,
}

pub(super) struct StepOutcome {
    pub state: RefreshState,
    pub groups_read: Vec<Group>,
    /// The output table after the step.
    pub output: Snapshot,
}

impl RefreshStep<'_> {
    /// The columns that the output has if the input has the columns `input_schema`.
    pub async fn output_schema(&self, input_schema: SchemaRef) -> Result<SchemaRef> {
        let query = self.plan(QueryInput::Empty(input_schema)).await?;
        output_schema(query.schema()?.as_ref(), &self.partition_columns())
    }

    /// Brings the output up to date. Returns `None` after a conflict with another process.
    pub async fn run(&self) -> Result<Option<StepOutcome>> {
        let lake = self.engine.lake();
        // The output is loaded first, so that the input is never older than what the output was computed from.
        let output = Snapshot::latest_if_exists(lake, self.output_table).await?;
        let output = output.as_ref();
        let input = load(lake, self.input_table, AsOf::Latest).await?;
        if self.definition_has_changed(&input, output)? {
            return Ok(None);
        }
        let metadata = self.output_metadata(&input, output).await?;
        let previous_input = self.previous_input(output, &metadata).await?;
        let is_incremental = previous_input.is_some();

        let mut input_groups = self.files_by_group(&input, Stats::Include).await?;
        let changed = match &previous_input {
            Some(previous) => changed_groups(&self.files_by_group(previous, Stats::Skip).await?, &input_groups),
            None => input_groups.keys().cloned().collect(),
        };
        let events_version = self.events_version(&input).await?;
        if let Some(output) = output
            && is_incremental
            && changed.is_empty()
            && (self.input_table == EVENTS || output.app_transaction(EVENTS_VERSION).await? == Some(events_version))
        {
            let state = RefreshState::Unchanged;
            return Ok(Some(StepOutcome { state, groups_read: Vec::new(), output: output.clone() }));
        }
        input_groups.retain(|group, _| changed.contains(group));

        let mut transaction = Transaction::new("DERIVE");
        transaction.parameters.insert("eventsVersion", events_version.to_string());
        transaction.app_transactions.insert(INPUT_VERSION.into(), input.version() as i64);
        transaction.app_transactions.insert(EVENTS_VERSION.into(), events_version);
        transaction.adds = self.compute_groups(&input, &input_groups, output, &metadata).await?;
        if let Some(output) = output {
            transaction.removes = output.files(Stats::Skip).await?;
        }
        if is_incremental {
            transaction.removes.retain(|file| changed.contains(&self.group_of(file)));
        } else {
            transaction.metadata = Some(metadata);
        }
        let Some(committed) = self.commit(output, transaction).await? else { return Ok(None) };

        let state = match output {
            None => RefreshState::Created,
            Some(_) if is_incremental => RefreshState::Updated,
            Some(_) => RefreshState::Rebuilt,
        };
        Ok(Some(StepOutcome { state, groups_read: input_groups.into_keys().collect(), output: committed }))
    }

    /// Whether another process has brought in a different definition since this refresh chose its own.
    fn definition_has_changed(&self, input: &Snapshot, output: Option<&Snapshot>) -> Result<bool> {
        if let Some(output) = output
            && self.output_table == self.definition.name
            && self.definition.overridden_by(output)?.is_some()
        {
            return Ok(true);
        }
        Ok(self.input_table != EVENTS && input.metadata().property(DEFINITION) != Some(&self.definition.text))
    }

    fn partition_columns(&self) -> Vec<String> {
        self.group_column.into_iter().chain(self.subpartition_column).map(String::from).collect()
    }

    /// The metadata that the output should have. A table that exists keeps its id.
    async fn output_metadata(&self, input: &Snapshot, output: Option<&Snapshot>) -> Result<Metadata> {
        let mut metadata = Metadata::new(self.output_schema(input.schema()).await?, self.partition_columns());
        if let Some(output) = output {
            metadata.id = output.metadata().id.clone();
        }
        metadata.properties = BTreeMap::from([
            (DEFINITION.into(), self.definition.text.clone()),
            (BUILT_IN.into(), (self.definition.origin == Origin::BuiltIn).to_string()),
            (INPUT_TABLE_ID.into(), input.metadata().id.clone()),
            (VIEWS.into(), VIEWS_VERSION.to_string()),
        ]);
        Ok(metadata)
    }

    /// The version of the input that `output` was computed from, or `None` if all of the output must be computed.
    async fn previous_input(&self, output: Option<&Snapshot>, expected: &Metadata) -> Result<Option<Snapshot>> {
        let Some(output) = output else { return Ok(None) };
        let actual = output.metadata();
        let has_properties = expected.properties.iter().all(|(name, value)| actual.property(name) == Some(value));
        if self.rebuild || !has_properties || column_names(&actual.schema) != column_names(&expected.schema) {
            return Ok(None);
        }
        let Some(version) = output.app_transaction(INPUT_VERSION).await? else { return Ok(None) };
        match load(self.engine.lake(), self.input_table, AsOf::Version(version as u64)).await {
            Err(ghlake_delta::Error::NoSuchVersion(_) | ghlake_delta::Error::NoSuchTable(_)) => Ok(None),
            loaded => Ok(Some(loaded?)),
        }
    }

    /// The version of the events table that the rows of `input` go back to.
    async fn events_version(&self, input: &Snapshot) -> Result<i64> {
        if self.input_table == EVENTS {
            return Ok(input.version() as i64);
        }
        Ok(input.app_transaction(EVENTS_VERSION).await?.unwrap_or_default())
    }

    fn group_of(&self, file: &AddFile) -> Group {
        file.partition_value(self.group_column?).map(String::from)
    }

    async fn files_by_group(&self, snapshot: &Snapshot, stats: Stats) -> Result<FilesByGroup> {
        let mut groups = FilesByGroup::new();
        for file in files_in_hour_order(snapshot, stats).await? {
            groups.entry(self.group_of(&file)).or_default().push(file);
        }
        Ok(groups)
    }

    /// Runs the query once for each of `groups`, and writes the results as files that are not yet in the output.
    async fn compute_groups(
        &self,
        input: &Snapshot,
        groups: &FilesByGroup,
        output: Option<&Snapshot>,
        metadata: &Metadata,
    ) -> Result<Vec<AddFile>> {
        let vacuum_cutoff_ms = match output {
            Some(output) => output.vacuum_cutoff().await?,
            None => 0,
        };
        let writer = GroupWriter {
            lake: self.engine.lake(),
            table: self.output_table,
            metadata,
            group_column: self.group_column,
            subpartition_column: self.subpartition_column,
            // Even if this machine's clock is behind, the files must not look old enough for a vacuum to delete.
            timestamp_ms: now_ms().max(vacuum_cutoff_ms),
        };
        let mut written = Vec::new();
        let mut last_logged = Instant::now();
        for (index, (group, files)) in groups.iter().enumerate() {
            let query = self.plan(QueryInput::Files(input.clone(), files.clone())).await?;
            written.extend(writer.write(group.as_deref(), query.execute().await?).await?);
            if last_logged.elapsed() > PROGRESS_INTERVAL {
                tracing::info!("{}: {}/{} days", self.output_table, index + 1, groups.len());
                last_logged = Instant::now();
            }
        }
        Ok(written)
    }

    async fn plan(&self, input: QueryInput) -> Result<PlannedQuery> {
        let query = self.engine.plan_with_input(self.sql, self.input_name, input).await?;
        if let Some(other) = query.other_tables().next() {
            return Err(Error::Invalid(format!(
                "the query over `{}` also reads `{other}`, whose changes it would miss",
                self.input_name
            )));
        }
        Ok(query)
    }

    /// Commits `transaction` and loads the version that it made.
    ///
    /// Returns `None` if the output has changed since `base`, or if a vacuum may delete the new files.
    async fn commit(&self, base: Option<&Snapshot>, transaction: Transaction) -> Result<Option<Snapshot>> {
        let lake = self.engine.lake();
        let operation = ReplaceFiles::based_on(base, transaction).await?;
        let version = match TableLog::new(lake, self.output_table).commit(&operation).await? {
            Outcome::Committed { version, .. } | Outcome::Unchanged { version } => version,
            Outcome::Conflict(_) => return Ok(None),
        };
        crash_point("after-derive");
        Ok(Some(Snapshot::at_version(lake, self.output_table, version).await?))
    }
}

/// The groups that have appeared, have disappeared, or have other files.
fn changed_groups(before: &FilesByGroup, after: &FilesByGroup) -> BTreeSet<Group> {
    let all_groups = before.keys().chain(after.keys());
    all_groups.filter(|group| paths_in(before, group) != paths_in(after, group)).cloned().collect()
}

fn paths_in<'a>(groups: &'a FilesByGroup, group: &Group) -> Vec<&'a str> {
    groups.get(group).into_iter().flatten().map(|file| file.path.as_str()).collect()
}

fn column_names(schema: &Schema) -> Vec<&String> {
    schema.fields().iter().map(|field| field.name()).collect()
}
