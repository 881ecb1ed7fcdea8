//! One query that keeps one table in step with another.
//!
//! The input's files fall into groups by one partition column, and so do the output's. The output records
//! the input version that it was made from. The groups whose files differ between that version and the
//! newest are computed again, and replace their old results in one commit.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use arrow::datatypes::{DataType, Schema, SchemaRef};
use datafusion::catalog::TableProvider;
use datafusion::catalog::empty::EmptyTable;
use datafusion::logical_expr::LogicalPlan;
use ghlake_table::derived::{DEFINITION, EVENTS_VERSION};
use ghlake_table::log::{Definition, Entry, transact};
use ghlake_table::schema::EVENTS;
use ghlake_table::{LiveFile, Snapshot, crash_point, now_ms};

use super::files::{self, Files};
use super::recipe::{BUILT_IN, Recipe};
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::read::with_strings;
use crate::sql::{Provider, Session, VIEW_RULES};
use crate::table::Table;

/// The `txn` whose version is that of the input.
const INPUT_VERSION: &str = "ghlake.derived.input";

/// A group's value in the column that makes the groups.
type Group = Option<String>;

#[derive(Clone, Copy)]
pub(super) struct Stage<'a> {
    pub engine: &'a Arc<Engine>,
    pub recipe: &'a Recipe,
    pub rebuild: bool,
    pub sql: &'a str,
    pub input: &'a str,
    /// What the query calls its input.
    pub input_name: &'a str,
    pub output: &'a str,
    /// Without one, all of the input is one group.
    pub group: Option<&'a str>,
    /// A second partition column of the output.
    pub split: Option<&'a str>,
}

pub(super) struct Ran {
    pub state: &'static str,
    /// Those that were read.
    pub groups: Vec<Group>,
    pub snapshot: Snapshot,
}

impl Stage<'_> {
    /// The columns of the output, if the input has the columns `input`.
    pub async fn schema(&self, input: SchemaRef) -> Result<SchemaRef> {
        let input = Schema::new(with_strings(input.fields(), &DataType::Utf8View));
        let (session, plan) = self.plan(Arc::new(EmptyTable::new(input.into()))).await?;
        files::stored_schema(&*session.schema(&plan)?, self.group, self.split)
    }

    /// `None` if another process got in between.
    pub async fn run(&self) -> Result<Option<Ran>> {
        let lake = &self.engine.tables.lake;
        // In this order, so that the input is never older than what the output was made from.
        let old = Snapshot::find(lake, self.output).await?;
        let input = Snapshot::latest(lake, self.input).await?;
        let overruled =
            old.as_ref().filter(|_| self.output == self.recipe.name).map(|old| self.recipe.overruled_by(old));
        let foreign_partials = self.input != EVENTS && input.property(DEFINITION) != Some(&self.recipe.text);
        if overruled.transpose()?.flatten().is_some() || foreign_partials {
            return Ok(None);
        }
        let definition = self.definition(&input, old.as_ref()).await?;
        let base = self.base(&input, old.as_ref(), &definition).await?;

        let mut groups = self.groups(input.files(true).await?);
        let changed: BTreeSet<Group> = match &base {
            Some(base) => differing(&self.groups(base.files(false).await?), &groups),
            None => groups.keys().cloned().collect(),
        };
        let events_version = match self.input {
            EVENTS => input.version() as i64,
            _ => input.txn(EVENTS_VERSION).await?.unwrap_or_default(),
        };
        if let Some(old) = old.clone().filter(|_| base.is_some() && changed.is_empty())
            && (self.input == EVENTS || old.txn(EVENTS_VERSION).await? == Some(events_version))
        {
            return Ok(Some(Ran { state: "unchanged", groups: Vec::new(), snapshot: old }));
        }

        // A slow clock must not make files that a vacuum may take at once.
        let cutoff = if let Some(old) = &old { old.vacuum_cutoff().await? } else { 0 };
        let files = Files { lake, table: self.output, definition: &definition, began_ms: now_ms().max(cutoff) };
        groups.retain(|group, _| changed.contains(group));
        let (mut adds, mut logged) = (Vec::new(), now_ms());
        for (done, (group, inputs)) in groups.iter().enumerate() {
            let (session, plan) = self.plan(Provider::whole(Table::new(input.clone(), inputs.clone()).into())).await?;
            adds.extend(files.write(self.group.map(|column| (column, group)), session.execute(plan).await?).await?);
            if now_ms() - logged > 5000 {
                tracing::info!("{}: {}/{} days", self.output, done + 1, groups.len());
                logged = now_ms();
            }
        }
        let mut removes = if let Some(old) = &old { old.files(false).await? } else { Vec::new() };
        removes.retain(|file| base.is_none() || changed.contains(&self.group_of(file)));

        let entry = Entry {
            operation: "DERIVE",
            parameters: [("eventsVersion", events_version.to_string())].into(),
            txns: vec![(INPUT_VERSION.into(), input.version() as i64), (EVENTS_VERSION.into(), events_version)],
            definition: base.is_none().then_some(definition),
            adds,
            removes,
        };
        let Some(version) = self.commit(old.as_ref(), entry).await? else { return Ok(None) };
        crash_point("after-derive");
        let state = old.map_or("created", |_| if base.is_none() { "rebuilt" } else { "updated" });
        Ok(Some(Ran {
            state,
            groups: groups.into_keys().collect(),
            snapshot: Snapshot::at(lake, self.output, version).await?,
        }))
    }

    async fn definition(&self, input: &Snapshot, old: Option<&Snapshot>) -> Result<Definition> {
        let properties = [
            (DEFINITION, self.recipe.text.clone()),
            (BUILT_IN, self.recipe.is_built_in.to_string()),
            ("ghlake.input", input.table_id().into()),
            ("ghlake.views", VIEW_RULES.to_string()),
        ];
        Ok(Definition {
            id: old.map_or_else(Definition::new_id, |old| old.table_id().into()),
            schema: Arc::unwrap_or_clone(self.schema(input.schema()).await?),
            partition_columns: self.group.into_iter().chain(self.split).map(Into::into).collect(),
            properties: properties.into_iter().map(|(name, value)| (name.into(), value)).collect(),
        })
    }

    /// The input version that `old` was made from, unless the table must be made anew.
    async fn base(&self, input: &Snapshot, old: Option<&Snapshot>, wanted: &Definition) -> Result<Option<Snapshot>> {
        let same = |old: &&Snapshot| {
            let names = |schema: &Schema| schema.fields().iter().map(|it| it.name().clone()).collect::<Vec<_>>();
            wanted.properties.iter().all(|(name, value)| old.property(name) == Some(value))
                && names(&old.schema()) == names(&wanted.schema)
        };
        let Some(old) = old.filter(|_| !self.rebuild).filter(same) else { return Ok(None) };
        let Some(version) = old.txn(INPUT_VERSION).await? else { return Ok(None) };
        match Snapshot::at(input.lake(), self.input, version as u64).await {
            Err(ghlake_table::Error::NotFound(_)) => Ok(None),
            base => Ok(Some(base?)),
        }
    }

    fn group_of(&self, file: &LiveFile) -> Group {
        file.partition_value(self.group?).map(Into::into)
    }

    fn groups(&self, files: Vec<LiveFile>) -> BTreeMap<Group, Vec<LiveFile>> {
        let mut groups = BTreeMap::<_, Vec<_>>::new();
        files.into_iter().for_each(|file| groups.entry(self.group_of(&file)).or_default().push(file));
        groups
    }

    async fn plan(&self, input: Arc<dyn TableProvider>) -> Result<(Session, LogicalPlan)> {
        let mut session = Session::new(self.engine, now_ms())?;
        session.define(self.input_name, input)?;
        let plan = session.plan(self.sql).await?;
        match session.versions.keys().next() {
            None => Ok((session, plan)),
            Some(other) => Err(Error::Invalid(format!(
                "the query over `{}` also reads `{other}`, whose changes it would miss",
                self.input_name
            ))),
        }
    }

    /// Lands `entry` if the table still has the files of `old`, and no vacuum may take the new ones.
    async fn commit(&self, old: Option<&Snapshot>, entry: Entry) -> Result<Option<u64>> {
        let lake = &self.engine.tables.lake;
        let Some(old) = old else { return Ok(entry.put(lake, self.output, 0).await?.then_some(0)) };
        let (entry, expected) = (&entry, &(old.txn(INPUT_VERSION).await?, old.files(false).await?));
        let decide = |now: Snapshot| async move {
            let untouched = (now.txn(INPUT_VERSION).await?, now.files(false).await?) == *expected
                && now.property(DEFINITION) == old.property(DEFINITION);
            let cutoff = now.vacuum_cutoff().await?;
            Ok((untouched && entry.adds.iter().all(|file| file.modified_ms >= cutoff)).then(|| entry.clone()))
        };
        Ok(transact(lake, self.output, decide).await?)
    }
}

fn differing(before: &BTreeMap<Group, Vec<LiveFile>>, after: &BTreeMap<Group, Vec<LiveFile>>) -> BTreeSet<Group> {
    let paths =
        |files: Option<&Vec<LiveFile>>| files.into_iter().flatten().map(|it| it.path.clone()).collect::<Vec<_>>();
    before.keys().chain(after.keys()).filter(|it| paths(before.get(it)) != paths(after.get(it))).cloned().collect()
}
