//! Opening and creating a lake, and the small reads and writes that the other modules build on.

use std::sync::Arc;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStore, ObjectStoreExt, PutMode};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::error::Doing;
use crate::layout::{LOG, MARKER};
use crate::schema::{self, EVENTS, PARTITION_COLUMNS};
use crate::store::{Disk, folder_of, open_s3};
use crate::{Error, FORMAT, Result, Snapshot, log};

/// A handle on a lake. It is cheap to clone and remembers nothing of the lake's contents.
#[derive(Clone, Debug)]
pub struct Lake(Arc<Place>);

#[derive(Debug)]
struct Place {
    location: String,
    store: Arc<dyn ObjectStore>,
    disk: Option<Disk>,
}

#[derive(Serialize, Deserialize)]
struct Marker {
    id: String,
}

/// Every record of the lake's own says which format it is in.
#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    format: u32,
    record: T,
}

impl Lake {
    /// The lake at `location`, a folder or `s3://bucket/prefix`. Writes nothing.
    pub fn open(location: &str) -> Result<Lake> {
        if location.is_empty() {
            return Err(Error::Unusable("the lake's location is empty; name a folder or s3://bucket/prefix".into()));
        }
        let place = match folder_of(location) {
            Some(folder) => {
                let folder = folder.doing(|| format!("find the lake {location}"))?;
                let location = folder.display().to_string();
                if !folder.is_dir() {
                    return Err(no_folder(&folder).unwrap_or_else(|| no_lake(&location)));
                }
                let disk = Disk::open(&folder).doing(|| format!("open the lake {location}"))?;
                Place { location, store: Arc::new(disk.clone()), disk: Some(disk) }
            }
            None if location.starts_with("s3://") => {
                Place { store: open_s3(location, 6)?, location: location.trim_end_matches('/').into(), disk: None }
            }
            None => {
                let scheme = location.split(':').next().unwrap_or_default();
                return Err(Error::Unusable(format!("a lake is a folder or s3://bucket/prefix, not {scheme}://")));
            }
        };
        Ok(Lake(Arc::new(place)))
    }

    /// The lake at `location`, made with an empty events table if there is none, and checked to be safe
    /// to write to. Any number of processes may do this at once.
    pub async fn open_or_create(location: &str) -> Result<Lake> {
        if let Some(Ok(folder)) = folder_of(location) {
            if let Some(error) = no_folder(&folder) {
                return Err(error);
            }
            Disk::create_root(&folder).doing(|| format!("create the lake {}", folder.display()))?;
        }
        let lake = Lake::open(location)?;
        let table = Snapshot::find(&lake, EVENTS).await?;
        match &table {
            Some(snapshot) => snapshot.check_writable()?,
            None => lake.check_vacant().await?,
        }
        lake.mark().await?;
        if table.is_none() {
            log::create_table(&lake, EVENTS, &schema::events(), &PARTITION_COLUMNS).await?;
        }
        Ok(lake)
    }

    /// Refuses to make a table on top of somebody's data.
    async fn check_vacant(&self) -> Result<()> {
        let location = self.location();
        if !self.list(&LOG.into()).await?.is_empty() {
            return Err(Error::Unusable(format!(
                "{location} is itself a Delta table; a lake is the folder that holds the table `{EVENTS}`"
            )));
        }
        if self.disk().is_some() && std::path::Path::new(location).join(EVENTS).is_file() {
            return Err(Error::Unusable(format!("{location}/{EVENTS} is a file, not a table; name another lake")));
        }
        // The marker is written before the table, so files that a rival has just made do not count.
        let occupied = self.store().list(Some(&EVENTS.into())).try_next().await;
        if occupied.doing(|| format!("list {location}/{EVENTS}"))?.is_some() && self.id().await?.is_none() {
            return Err(Error::Unusable(format!(
                "{location}/{EVENTS} holds files but is not a Delta table; name another lake"
            )));
        }
        Ok(())
    }

    /// Gives the lake an identity, and proves that the store refuses to create what exists.
    async fn mark(&self) -> Result<()> {
        let path = Path::from(MARKER);
        if self.id().await?.is_none() {
            self.create(&path, encode(&Marker { id: uuid::Uuid::new_v4().to_string() })?).await?;
        }
        if self.disk().is_some() {
            return Ok(());
        }
        let marker = self.read(&path).await?.unwrap_or_default();
        if self.create(&path, marker).await? {
            return Err(Error::Unusable(format!(
                "the store of {} ignores the condition If-None-Match on a put, so one commit could overwrite \
                 another; use a store that has conditional writes",
                self.location()
            )));
        }
        Ok(())
    }

    /// What tells this lake from any other at the same path.
    pub async fn id(&self) -> Result<Option<String>> {
        Ok(self.read_record::<Marker>(&MARKER.into()).await?.map(|marker| marker.id))
    }

    /// An absolute folder, or the `s3://` prefix.
    pub fn location(&self) -> &str {
        &self.0.location
    }

    /// The lake's objects, by paths relative to the lake.
    pub fn store(&self) -> Arc<dyn ObjectStore> {
        self.0.store.clone()
    }

    pub(crate) fn disk(&self) -> Option<&Disk> {
        self.0.disk.as_ref()
    }

    /// The names of the lake's Delta tables, in order.
    pub async fn tables(&self) -> Result<Vec<String>> {
        self.tables_in(None).await
    }

    pub(crate) async fn tables_in(&self, folder: Option<&Path>) -> Result<Vec<String>> {
        let listing = self.store().list_with_delimiter(folder).await.doing(|| format!("list {}", self.location()))?;
        let mut tables = Vec::new();
        for folder in listing.common_prefixes {
            let entry = self.store().list(Some(&folder.clone().join(LOG))).try_next().await;
            if entry.is_ok_and(|entry| entry.is_some()) {
                tables.push(folder.to_string());
            }
        }
        tables.sort();
        Ok(tables)
    }

    /// `path` as a user would look for it.
    pub fn spell(&self, path: &Path) -> String {
        format!("{}/{path}", self.location())
    }

    /// The object's size, if it exists.
    pub async fn size(&self, path: &Path) -> Result<Option<u64>> {
        Ok(self.found(path, self.0.store.head(path).await)?.map(|meta| meta.size))
    }

    pub async fn read(&self, path: &Path) -> Result<Option<Bytes>> {
        self.found(path, async { self.0.store.get(path).await?.bytes().await }.await)
    }

    pub(crate) fn found<T>(&self, path: &Path, answer: object_store::Result<T>) -> Result<Option<T>> {
        match answer {
            Err(object_store::Error::NotFound { .. }) => Ok(None),
            answer => answer.map(Some).doing(|| format!("read {}", self.spell(path))),
        }
    }

    /// Every object under `folder`, at any depth.
    pub(crate) async fn list(&self, folder: &Path) -> Result<Vec<ObjectMeta>> {
        self.0.store.list(Some(folder)).try_collect().await.doing(|| format!("list {}", self.spell(folder)))
    }

    /// Writes the object unless it exists, and says whether it did. `false` and an error both leave
    /// open whether it was this call that wrote it: a request may have been repeated.
    pub(crate) async fn create(&self, path: &Path, bytes: Bytes) -> Result<bool> {
        match self.0.store.put_opts(path, bytes.into(), PutMode::Create.into()).await {
            Err(object_store::Error::AlreadyExists { .. }) => Ok(false),
            answer => answer.map(|_| true).doing(|| format!("write {}", self.spell(path))),
        }
    }

    pub(crate) async fn delete(&self, paths: Vec<Path>) -> Result<()> {
        let mut deletions = self.0.store.delete_stream(stream::iter(paths).map(Ok).boxed());
        while let Some(deleted) = deletions.next().await {
            if !matches!(deleted, Err(object_store::Error::NotFound { .. })) {
                deleted.doing(|| format!("delete from {}", self.location()))?;
            }
        }
        Ok(())
    }

    pub(crate) async fn write_record(&self, path: &Path, record: &impl Serialize) -> Result<()> {
        let bytes = encode(record)?;
        self.0.store.put(path, bytes.into()).await.map(drop).doing(|| format!("write {}", self.spell(path)))
    }

    pub(crate) async fn read_record<T: DeserializeOwned>(&self, path: &Path) -> Result<Option<T>> {
        let Some(bytes) = self.read(path).await? else { return Ok(None) };
        let reading = || format!("read {}", self.spell(path));
        let Versioned { format, record }: Versioned<&serde_json::value::RawValue> =
            serde_json::from_slice(&bytes).doing(reading)?;
        if format > FORMAT {
            let path = self.spell(path);
            return Err(Error::Unusable(format!("{path} is in format {format}, of a newer ghlake; upgrade this one")));
        }
        serde_json::from_str(record.get()).map(Some).doing(reading)
    }

    /// Like [`Lake::read_record`], for a record whose loss only costs time.
    pub(crate) async fn read_spare_record<T: DeserializeOwned>(&self, path: &Path) -> Result<Option<T>> {
        match self.read_record(path).await {
            Err(error @ Error::Io { .. }) => {
                tracing::warn!("{error}; going on without it");
                Ok(None)
            }
            read => read,
        }
    }
}

fn encode(record: &impl Serialize) -> Result<Bytes> {
    serde_json::to_vec(&Versioned { format: FORMAT, record }).map(Bytes::from).doing(|| "encode a record".into())
}

/// The error for a `folder` that is a file, or lies under one.
fn no_folder(folder: &std::path::Path) -> Option<Error> {
    let file = folder.ancestors().map(|path| path.components().as_path()).find(|path| path.exists())?;
    (!file.is_dir()).then(|| Error::Unusable(format!("{} is a file; a lake is a folder", file.display())))
}

pub(crate) fn no_lake(location: &str) -> Error {
    Error::Unusable(format!("there is no lake at {location}; `ghlake ingest` makes one, and --lake names another"))
}
