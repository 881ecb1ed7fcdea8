//! Entries of a Delta log: writing one with put-if-absent, and reading one back.

use std::collections::BTreeMap;
use std::time::Duration;

use arrow::datatypes::Schema;
use bytes::Bytes;
use delta_kernel::engine::arrow_conversion::TryFromArrow;
use delta_kernel::schema::StructType;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::error::Doing;
use crate::layout::{self, LOG};
use crate::{Lake, LiveFile, Result, Snapshot, now_ms};

/// A checkpoint is due after this many entries, or after one entry with this many files.
const CHECKPOINT_ENTRIES: u64 = 10;
const CHECKPOINT_FILES: usize = 1000;

/// One atomic change of a table.
#[derive(Clone, Debug, Default)]
pub struct Entry {
    pub operation: &'static str,
    /// For people who read the history. Nothing depends on them: log clean-up drops them.
    pub parameters: BTreeMap<&'static str, String>,
    /// Ids with a number each, which stay for good.
    pub txns: Vec<(String, i64)>,
    pub definition: Option<Definition>,
    pub adds: Vec<LiveFile>,
    pub removes: Vec<LiveFile>,
}

/// A table's identity, columns and properties.
#[derive(Clone, Debug)]
pub struct Definition {
    pub id: String,
    pub schema: Schema,
    pub partition_columns: Vec<String>,
    pub properties: BTreeMap<String, String>,
}

impl Definition {
    /// The id for a table that does not exist yet.
    pub fn new_id() -> String {
        uuid::Uuid::new_v4().to_string()
    }
}

impl Entry {
    /// Writes this as `version` of `table` unless that exists, and says whether it did. After `false`
    /// or an error the entry may have landed all the same: load the table and look.
    pub async fn put(&self, lake: &Lake, table: &str, version: u64) -> Result<bool> {
        let bytes = tokio::task::block_in_place(|| self.encode(version))?;
        lake.create(&layout::log_entry(table, version), bytes).await
    }

    fn encode(&self, version: u64) -> Result<Bytes> {
        let encoding = || "encode a log entry".to_owned();
        let now = now_ms();
        let mut actions = vec![json!({"commitInfo": {
            "timestamp": now,
            "operation": self.operation,
            "operationParameters": self.parameters,
            "engineInfo": concat!("ghlake/", env!("CARGO_PKG_VERSION")),
        }})];
        if version == 0 {
            actions.push(json!({"protocol": {"minReaderVersion": 1, "minWriterVersion": 2}}));
        }
        if let Some(definition) = &self.definition {
            let schema = StructType::try_from_arrow(&definition.schema).doing(encoding)?;
            actions.push(json!({"metaData": {
                "id": definition.id,
                "format": {"provider": "parquet", "options": {}},
                "schemaString": serde_json::to_string(&schema).doing(encoding)?,
                "partitionColumns": definition.partition_columns,
                "configuration": definition.properties,
                "createdTime": now,
            }}));
        }
        // Without `lastUpdated`, no engine's retention setting expires a `txn`.
        actions.extend(self.txns.iter().map(|(id, version)| json!({"txn": {"appId": id, "version": version}})));

        let partition = |file: &LiveFile| -> Value { file.partition.iter().cloned().collect() };
        let removes = self.removes.iter().map(|file| {
            json!({"remove": {
                "path": file.path, "deletionTimestamp": now, "dataChange": true,
                "extendedFileMetadata": true, "partitionValues": partition(file), "size": file.size,
            }})
        });
        let adds = self.adds.iter().map(|file| {
            json!({"add": {
                "path": file.path, "partitionValues": partition(file), "size": file.size,
                "modificationTime": file.modified_ms, "dataChange": true, "stats": file.stats,
            }})
        });
        let mut bytes = Vec::new();
        for action in actions.into_iter().chain(removes).chain(adds) {
            serde_json::to_writer(&mut bytes, &action).doing(encoding)?;
            bytes.push(b'\n');
        }
        Ok(bytes.into())
    }
}

/// Writes version 0, unless somebody else has.
pub(crate) async fn create_table(lake: &Lake, table: &str, schema: &Schema, partition_columns: &[&str]) -> Result<()> {
    let definition = Definition {
        id: Definition::new_id(),
        schema: schema.clone(),
        partition_columns: partition_columns.iter().map(ToString::to_string).collect(),
        properties: BTreeMap::new(),
    };
    let entry = Entry { operation: "CREATE TABLE", definition: Some(definition), ..Default::default() };
    entry.put(lake, table, 0).await.map(drop)
}

/// Writes a checkpoint of `snapshot`, whose last entry named `files` files, if one is due. The commit
/// has landed whatever happens here, so a failure is only logged.
pub async fn checkpoint_if_due(snapshot: &Snapshot, files: usize) {
    if (snapshot.entries_since_checkpoint() >= CHECKPOINT_ENTRIES || files >= CHECKPOINT_FILES)
        && let Err(error) = snapshot.checkpoint().await
    {
        tracing::warn!("{error}; the commit has landed, and a later one will write a checkpoint");
    }
}

/// A random pause that grows with `round`, so that rivals for a version do not meet again.
pub(crate) async fn back_off(round: u32) {
    tokio::time::sleep(Duration::from_millis(rand::random_range(0..=10 << round.min(7)))).await;
}

/// What an entry that any engine wrote says.
#[derive(Debug, Default)]
pub struct Written {
    pub version: u64,
    pub written_ms: i64,
    pub operation: String,
    pub parameters: BTreeMap<String, Value>,
    pub adds: Vec<FileAction>,
    pub removes: Vec<FileAction>,
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct FileAction {
    pub path: String,
    /// False if the same rows only moved between files.
    pub data_change: bool,
    pub stats: Option<String>,
    pub partition_values: Option<BTreeMap<String, Option<String>>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Action {
    add: Option<FileAction>,
    remove: Option<FileAction>,
    commit_info: Option<CommitInfo>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct CommitInfo {
    operation: Option<String>,
    operation_parameters: Option<BTreeMap<String, Value>>,
}

/// The entry `version` of `table`, unless it has been cleaned up.
pub async fn read_entry(lake: &Lake, table: &str, version: u64) -> Result<Option<Written>> {
    let path = layout::log_entry(table, version);
    let fetch = async {
        let object = object_store::ObjectStoreExt::get(&lake.store(), &path).await?;
        Ok((object.meta.last_modified.timestamp_millis(), object.bytes().await?))
    };
    let Some((written_ms, bytes)) = lake.found(&path, fetch.await)? else { return Ok(None) };
    let mut written = Written { version, written_ms, ..Default::default() };
    tokio::task::block_in_place(|| {
        for action in serde_json::Deserializer::from_slice(&bytes).into_iter::<Action>() {
            let action = action.doing(|| format!("read {}/{table}/{LOG}, version {version}", lake.location()))?;
            written.adds.extend(action.add);
            written.removes.extend(action.remove);
            if let Some(info) = action.commit_info {
                written.operation = info.operation.unwrap_or_default();
                written.parameters = info.operation_parameters.unwrap_or_default();
            }
        }
        Ok(Some(written))
    })
}

/// Changes `table` by an entry that `decide` makes from the newest snapshot, or leaves it if that
/// gives none. Starts again when a rival takes the version. Returns the version that holds the change.
pub async fn transact<F>(lake: &Lake, table: &str, decide: impl Fn(Snapshot) -> F) -> Result<Option<u64>>
where
    F: Future<Output = Result<Option<Entry>>>,
{
    let id = format!("ghlake.change.{}", uuid::Uuid::new_v4().simple());
    let (mut failures, mut files) = (0, 0);
    for round in 0.. {
        let snapshot = Snapshot::latest(lake, table).await?;
        if round > 0 {
            if let Some(version) = snapshot.txn(&id).await? {
                checkpoint_if_due(&snapshot, files).await;
                return Ok(Some(version as u64));
            }
            back_off(round).await;
        }
        snapshot.check_writable()?;
        let version = snapshot.version() + 1;
        let Some(mut entry) = decide(snapshot).await? else { break };
        entry.txns.push((id.clone(), version as i64));
        files = entry.adds.len() + entry.removes.len();
        if let Err(error) = entry.put(lake, table, version).await {
            failures += 1;
            if failures == crate::commit::MAX_FAILURES {
                return Err(error);
            }
        }
    }
    Ok(None)
}
