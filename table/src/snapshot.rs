//! One version of a Delta table, read through the Delta kernel.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{Array, AsArray, RecordBatch};
use arrow::datatypes::{Int64Type, Schema, SchemaRef};
use delta_kernel::engine::arrow_conversion::TryIntoArrow;
use delta_kernel::engine::arrow_data::ArrowEngineData;
use delta_kernel::history_manager::{HistoryCommitType, latest_version_as_of};
use delta_kernel::scan::StatsOptions;
use delta_kernel::{Engine, KernelError, KernelResult, SnapshotRef};
use delta_kernel_default_engine::DefaultEngineBuilder;
use delta_kernel_default_engine::executor::tokio::TokioMultiThreadExecutor;
use ghlake_proto::Hour;
use object_store::path::Path;

use crate::error::Doing;
use crate::lake::no_lake;
use crate::layout::{Attempt, log_entry, partition_hour};
use crate::schema::{self, ARCHIVE_DATE, ARCHIVE_HOUR, EVENTS, PARTITION_COLUMNS};
use crate::{Error, Lake, Result, spell_time};

/// The `txn` whose version is the cut-off time of the latest vacuum. Unlike `commitInfo`, a `txn`
/// survives checkpoints and log clean-up.
pub(crate) const VACUUM_TXN: &str = "ghlake.vacuum";

#[derive(Clone)]
pub struct Snapshot {
    lake: Lake,
    table: String,
    kernel: SnapshotRef,
    engine: Arc<dyn Engine>,
    schema: SchemaRef,
}

/// A data file of a table.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct LiveFile {
    /// Relative to the table, and percent-encoded as the log has it.
    pub path: String,
    pub size: u64,
    pub modified_ms: i64,
    pub partition: Vec<(String, Option<String>)>,
    /// Delta's statistics as JSON, if they were asked for and the file has any.
    pub stats: Option<String>,
}

impl LiveFile {
    pub fn partition_value(&self, column: &str) -> Option<&str> {
        self.partition.iter().find(|(name, _)| name == column)?.1.as_deref()
    }

    /// The hour whose partition it is in. Another engine may have written a file that is in none.
    pub fn hour(&self) -> Option<Hour> {
        partition_hour(self.partition_value(ARCHIVE_DATE)?, self.partition_value(ARCHIVE_HOUR)?)
    }

    /// The attempt that wrote it, unless another engine did.
    pub fn attempt(&self) -> Option<Attempt> {
        Attempt::of_data_file(&self.path)
    }

    /// Its place in the lake, as a file of `table`.
    pub fn location(&self, table: &str) -> Result<Path> {
        if self.path.starts_with('/') || self.path.contains(":/") {
            return Err(Error::Refused(format!("the table `{table}` names a file outside its folder: {}", self.path)));
        }
        Path::from_url_path(format!("{table}/{}", self.path)).doing(|| format!("read the log of `{table}`"))
    }

    pub fn rows(&self) -> Option<u64> {
        crate::stats::rows(self.stats.as_deref()?)
    }
}

impl Snapshot {
    /// The newest version of the events table.
    pub async fn events(lake: &Lake) -> Result<Snapshot> {
        Snapshot::latest(lake, EVENTS).await
    }

    pub async fn latest(lake: &Lake, table: &str) -> Result<Snapshot> {
        Snapshot::find(lake, table).await?.ok_or_else(|| match table {
            EVENTS => no_lake(lake.location()),
            _ => Error::NotFound(format!("the lake has no table `{table}`")),
        })
    }

    /// The newest version of `table`, if there is such a table.
    pub async fn find(lake: &Lake, table: &str) -> Result<Option<Snapshot>> {
        // A folder that is listed while entries appear in it can seem to have a gap.
        let mut tries = 1;
        loop {
            match Snapshot::load(lake, table, None).await {
                Err(Error::Io { .. }) if tries < 3 && lake.disk().is_some() => tries += 1,
                loaded => return loaded,
            }
        }
    }

    pub async fn at(lake: &Lake, table: &str, version: u64) -> Result<Snapshot> {
        // The kernel searches back from the version that it is given, which takes for ever from one far too high.
        if lake.size(&log_entry(table, version)).await?.is_none() {
            let newest = Snapshot::latest(lake, table).await?.version();
            if version > newest {
                return Err(Error::NotFound(format!("`{table}` has no version {version}: its newest is {newest}")));
            }
        }
        let gone = || Error::NotFound(format!("version {version} of `{table}` has been cleaned out of its log"));
        Snapshot::load(lake, table, Some(version)).await?.ok_or_else(gone)
    }

    /// The version of `table` that was the newest at the time `ms`.
    pub async fn as_of(lake: &Lake, table: &str, ms: i64) -> Result<Snapshot> {
        let find = move |snapshot: SnapshotRef, engine: &dyn Engine| match latest_version_as_of(
            &snapshot,
            engine,
            ms,
            HistoryCommitType::Recreatable,
        )
        .map_err(bare)
        {
            Err(KernelError::LogHistory(_)) => Ok(None),
            found => found.map(|commit| Some(commit.version)),
        };
        match Snapshot::latest(lake, table).await?.with_kernel("read the history", find).await? {
            Some(version) => Snapshot::at(lake, table, version).await,
            None => Err(Error::NotFound(format!("`{table}` has no version as old as {}", spell_time(ms)))),
        }
    }

    async fn load(lake: &Lake, table: &str, version: Option<u64>) -> Result<Option<Snapshot>> {
        let executor = Arc::new(TokioMultiThreadExecutor::new(tokio::runtime::Handle::current()));
        let engine: Arc<dyn Engine> =
            Arc::new(DefaultEngineBuilder::new(lake.store()).with_task_executor(executor).build());
        let reading = || format!("read the table {}/{table}", lake.location());
        // The store is rooted at the lake, so the characters of the lake's own path never meet a URL.
        let mut root = url::Url::parse("ghlake://lake/").doing(reading)?;
        if let Ok(mut path) = root.path_segments_mut() {
            path.clear().extend(table.split('/')).push("");
        }

        let loader = engine.clone();
        let loaded = tokio::task::spawn_blocking(move || {
            let builder = delta_kernel::Snapshot::builder_for(root);
            version.into_iter().fold(builder, |builder, version| builder.at_version(version)).build(&*loader)
        });
        let kernel = match loaded.await.doing(reading)?.map_err(bare) {
            Err(KernelError::EmptyLog) => return Ok(None),
            Err(KernelError::MissingVersion(_)) if version.is_some() => return Ok(None),
            loaded => loaded.doing(reading)?,
        };
        let schema: Schema = kernel.schema().as_ref().try_into_arrow().doing(reading)?;
        let snapshot = Snapshot { lake: lake.clone(), table: table.into(), kernel, engine, schema: schema.into() };
        snapshot.check_readable()?;
        Ok(Some(snapshot))
    }

    fn check_readable(&self) -> Result<()> {
        let name = format!("{}/{}", self.lake.location(), self.table);
        let ours = schema::events();
        let same_columns = || {
            let found = |column: &Arc<arrow::datatypes::Field>| self.schema.field_with_name(column.name()).ok();
            ours.fields()
                .iter()
                .all(|ours| found(ours).is_some_and(|it| it.data_type().equals_datatype(ours.data_type())))
        };
        if self.table == EVENTS && !(same_columns() && self.partition_columns() == PARTITION_COLUMNS) {
            return Err(Error::Unusable(format!(
                "{name} is some other Delta table: its columns are not those of ghlake's events; name another lake"
            )));
        }
        let configuration = self.kernel.table_configuration();
        let plain = |feature: &delta_kernel::table_features::TableFeature| feature.to_string() == "timestampNtz";
        let protocol = configuration.protocol();
        if protocol.min_reader_version() > 1 && !protocol.reader_features().is_some_and(|all| all.iter().all(plain)) {
            return Err(Error::Unusable(format!(
                "{name} uses Delta features that ghlake cannot read, such as deletion vectors or column mapping"
            )));
        }
        Ok(())
    }

    pub(crate) fn check_writable(&self) -> Result<()> {
        match self.kernel.table_configuration().protocol().min_writer_version() {
            ..=2 => Ok(()),
            version => Err(Error::Unusable(format!(
                "another engine has raised {}/{} to Delta writer version {version}, and ghlake writes version 2",
                self.lake.location(),
                self.table
            ))),
        }
    }

    pub fn lake(&self) -> &Lake {
        &self.lake
    }

    pub fn table(&self) -> &str {
        &self.table
    }

    pub fn version(&self) -> u64 {
        self.kernel.version()
    }

    /// What tells this table from another one of the same name.
    pub fn table_id(&self) -> &str {
        self.kernel.table_configuration().metadata().id()
    }

    /// Every column, the partition columns too.
    pub fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    pub fn partition_columns(&self) -> &[String] {
        self.kernel.table_configuration().metadata().partition_columns()
    }

    /// One of the table's properties.
    pub fn property(&self, name: &str) -> Option<&str> {
        self.kernel.metadata_configuration().get(name).map(String::as_str)
    }

    /// The live files, by hour and then by path. Leaving out their statistics makes it much faster.
    pub async fn files(&self, with_stats: bool) -> Result<Vec<LiveFile>> {
        self.with_kernel("list the files", move |snapshot, engine| {
            let stats = if with_stats { StatsOptions::json_only() } else { StatsOptions::none() };
            let scan = snapshot.scan_builder().with_stats(stats).without_row_transforms().build()?;
            let mut files = Vec::new();
            for metadata in scan.scan_metadata(engine)? {
                let rows = ArrowEngineData::try_from_engine_data(metadata?.scan_files.apply_selection_vector()?)?;
                read_files(rows.record_batch(), with_stats, &mut files)
                    .ok_or_else(|| KernelError::generic("the kernel's scan rows have an unknown shape"))?;
            }
            files.sort_by_cached_key(|file| (file.hour(), file.path.clone()));
            Ok(files)
        })
        .await
    }

    /// The loaded hours: those that have a live file.
    pub async fn hours(&self, with_stats: bool) -> Result<BTreeMap<Hour, Vec<LiveFile>>> {
        let mut hours = BTreeMap::<_, Vec<_>>::new();
        for file in self.files(with_stats).await? {
            if let Some(hour) = file.hour() {
                hours.entry(hour).or_insert_with(|| Vec::with_capacity(1)).push(file);
            }
        }
        Ok(hours)
    }

    /// The version of the newest `txn` action with this id.
    pub async fn txn(&self, id: &str) -> Result<Option<i64>> {
        let id = id.to_owned();
        self.with_kernel("read the log", move |snapshot, engine| snapshot.get_app_id_version(&id, engine)).await
    }

    /// Unreferenced files that are older than this time may be gone, or about to go.
    pub async fn vacuum_cutoff(&self) -> Result<i64> {
        Ok(self.txn(VACUUM_TXN).await?.unwrap_or_default())
    }

    pub(crate) fn entries_since_checkpoint(&self) -> u64 {
        self.version() - self.kernel.log_segment().checkpoint_version.unwrap_or_default()
    }

    pub(crate) async fn checkpoint(&self) -> Result<()> {
        self.with_kernel("write a checkpoint", |snapshot, engine| snapshot.checkpoint(engine, None).map(drop)).await
    }

    /// The kernel blocks, so it runs off the async threads.
    async fn with_kernel<T: Send + 'static>(
        &self,
        action: &str,
        work: impl FnOnce(SnapshotRef, &dyn Engine) -> KernelResult<T> + Send + 'static,
    ) -> Result<T> {
        let (snapshot, engine) = (self.kernel.clone(), self.engine.clone());
        let doing = || format!("{action} of {}/{}", self.lake.location(), self.table);
        tokio::task::spawn_blocking(move || work(snapshot, &*engine)).await.doing(doing)?.map_err(bare).doing(doing)
    }
}

/// The kernel wraps its errors when backtraces are switched on.
fn bare(error: KernelError) -> KernelError {
    match error {
        KernelError::Backtraced { source, .. } => bare(*source),
        error => error,
    }
}

fn read_files(rows: &RecordBatch, with_stats: bool, files: &mut Vec<LiveFile>) -> Option<()> {
    let paths = rows.column_by_name("path")?.as_string_opt::<i32>()?;
    let sizes = rows.column_by_name("size")?.as_primitive_opt::<Int64Type>()?;
    let times = rows.column_by_name("modificationTime")?.as_primitive_opt::<Int64Type>()?;
    let stats = rows.column_by_name("stats").and_then(|stats| stats.as_string_opt::<i32>()).filter(|_| with_stats);
    let constants = rows.column_by_name("fileConstantValues")?.as_struct_opt()?;
    let partitions = constants.column_by_name("partitionValues")?.as_map_opt()?;
    let (names, values) = (partitions.keys().as_string_opt::<i32>()?, partitions.values().as_string_opt::<i32>()?);
    let text = |array: &arrow::array::StringArray, at| array.is_valid(at).then(|| array.value(at).to_owned());
    for (row, ends) in partitions.value_offsets().windows(2).enumerate() {
        let entries = ends[0] as usize..ends[1] as usize;
        files.push(LiveFile {
            path: paths.value(row).into(),
            size: sizes.value(row) as u64,
            modified_ms: times.value(row),
            partition: entries.map(|at| (names.value(at).to_owned(), text(values, at))).collect(),
            stats: stats.and_then(|stats| text(stats, row)),
        });
    }
    Some(())
}
