//! Lists all hours that a folder or an S3 prefix has, for a job that was given no range.

use std::collections::BTreeSet;
use std::path::Path;

use futures::TryStreamExt;
use ghlake_delta::error_chain;
use ghlake_proto::Hour;
use object_store::ObjectStore;

use crate::source::file_names;
use crate::source::folder::list_folder;
use crate::source::location::{Location, SourceKind};
use crate::source::pattern::Pattern;

/// How many times a request for a page of an S3 listing is repeated.
const S3_RETRIES: usize = 3;

/// Why the hours of a source are not known.
#[derive(Debug, thiserror::Error)]
pub enum ListingError {
    /// The source is an HTTP server.
    #[error("an HTTP source cannot be listed")]
    Unsupported,
    /// A folder or the bucket could not be read.
    #[error("cannot list {location}: {cause}")]
    Failed {
        /// What was being listed.
        location: String,
        /// What went wrong.
        cause: String,
    },
}

impl ListingError {
    fn failed(location: impl ToString, error: &(dyn std::error::Error + 'static)) -> ListingError {
        ListingError::Failed { location: location.to_string(), cause: error_chain(error) }
    }
}

/// The hours for which `location` has a file, under any of the names that a worker looks for.
pub async fn list_hours(location: &Location) -> Result<BTreeSet<Hour>, ListingError> {
    let templates = location.template().map_or_else(file_names::templates, |template| vec![template.clone()]);
    let patterns: Vec<Pattern> = templates.iter().flat_map(Pattern::both_of).collect();
    match location.kind() {
        SourceKind::Http => Err(ListingError::Unsupported),
        SourceKind::S3(prefix) => list_s3(prefix, &patterns).await,
        SourceKind::Folder(root) => {
            let root = root.clone();
            let task = tokio::task::spawn_blocking(move || list_local(&root, &patterns));
            task.await.map_err(|error| ListingError::failed(location, &error))?
        }
    }
}

/// Enters only the folders that can hold an hour, so unrelated folders and loops of links cost nothing.
fn list_local(root: &Path, patterns: &[Pattern]) -> Result<BTreeSet<Hour>, ListingError> {
    let mut hours = BTreeSet::new();
    let mut pending_prefixes = vec![String::new()];
    while let Some(prefix) = pending_prefixes.pop() {
        let folder = root.join(&prefix);
        for name in list_folder(&folder).map_err(|error| ListingError::failed(folder.display(), &error))? {
            let path = format!("{prefix}{name}");
            hours.extend(hour_of(&path, patterns));
            let longer_prefix = path + "/";
            if patterns.iter().any(|pattern| pattern.can_start_with(&longer_prefix)) {
                pending_prefixes.push(longer_prefix);
            }
        }
    }
    Ok(hours)
}

async fn list_s3(prefix: &str, patterns: &[Pattern]) -> Result<BTreeSet<Hour>, ListingError> {
    let store =
        ghlake_delta::store::open_s3(prefix, S3_RETRIES).map_err(|error| ListingError::failed(prefix, &error))?;
    let mut objects = store.list(None);
    let mut hours = BTreeSet::new();
    while let Some(object) = objects.try_next().await.map_err(|error| ListingError::failed(prefix, &error))? {
        hours.extend(hour_of(object.location.as_ref(), patterns));
    }
    Ok(hours)
}

fn hour_of(path: &str, patterns: &[Pattern]) -> Option<Hour> {
    patterns.iter().find_map(|pattern| pattern.hour_of(path))
}
