//! Finds hours in a local folder, either directly in it or in subfolders of the form `YYYY/MM/DD`.

use std::collections::{BTreeSet, HashMap};
use std::fs::File;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};
use std::time::UNIX_EPOCH;

use ghlake_proto::Hour;

use crate::error::HourError;
use crate::source::file_names::{EXTENSIONS, candidate_stems};
use crate::source::template::Template;

/// The names of the entries of one folder.
pub(super) type Listing = BTreeSet<String>;
/// Listings by the folder's path relative to the source.
type Listings = HashMap<String, Listing>;

/// A source that is a local folder.
pub(crate) struct FolderSource {
    root: PathBuf,
    template: Option<Template>,
    /// Each folder is listed only once in a job, so that years of missing hours cost no system calls.
    listings: Mutex<Listings>,
}

/// An hour's file, opened for reading.
pub(crate) struct OpenedFile {
    pub file: File,
    /// Identifies this version of the file by its size and its modification time.
    pub etag: String,
}

/// A search needed the listing of a folder that has not been listed yet.
struct NotListed;

/// Fails with a message for the user unless `root` is a folder that can be listed.
pub(super) fn check_readable(root: &Path) -> Result<(), String> {
    match std::fs::read_dir(root) {
        Ok(_) => Ok(()),
        Err(_) if root.is_file() => {
            Err(format!("the source {} is a file; name the folder that holds it", root.display()))
        }
        Err(error) => Err(format!("cannot read the source folder {}: {error}", root.display())),
    }
}

impl FolderSource {
    pub(super) fn new(root: PathBuf, template: Option<Template>) -> FolderSource {
        FolderSource { root, template, listings: Mutex::default() }
    }

    /// Opens the hour's file, or returns `None` if the hour is missing. This does blocking I/O.
    pub fn open(&self, hour: Hour) -> Result<Option<OpenedFile>, HourError> {
        let Some(path) = self.find(hour)? else { return Ok(None) };
        // The name is in the listing, so "not found" means a dangling link. That is a failure, not a missing hour.
        match open_file(&path) {
            Ok(opened) => Ok(Some(opened)),
            Err(error) => Err(HourError::Permanent(format!("cannot open {}: {error}", path.display()))),
        }
    }

    /// Whether the cached listings show that the hour is missing. This never blocks, so the hours of a long gap do not
    /// each need a switch to a blocking thread.
    pub fn is_known_missing(&self, hour: Hour) -> bool {
        let Ok(mut listings) = self.listings.try_lock() else { return false };
        matches!(self.search(hour, &mut listings, |_| Err(NotListed)), Ok(None))
    }

    fn find(&self, hour: Hour) -> Result<Option<PathBuf>, HourError> {
        let mut listings = self.listings.lock().unwrap_or_else(PoisonError::into_inner);
        if listings.is_empty() {
            check_readable(&self.root).map_err(HourError::Blocked)?;
        }
        self.search(hour, &mut listings, |folder| {
            list_folder(folder)
                .map_err(|error| HourError::Permanent(format!("cannot list {}: {error}", folder.display())))
        })
    }

    /// Looks for the hour's file in `listings`, and calls `list` for each folder that is needed and not in there yet.
    fn search<E>(
        &self,
        hour: Hour,
        listings: &mut Listings,
        list: impl Fn(&Path) -> Result<Listing, E>,
    ) -> Result<Option<PathBuf>, E> {
        let (stems, extensions): (Vec<String>, &[&str]) = match &self.template {
            Some(template) => (vec![template.fill(hour)], &[""]),
            None => (candidate_stems(hour), &EXTENSIONS),
        };
        for stem in &stems {
            let (folder, file_stem) = stem.rsplit_once('/').unwrap_or(("", stem));
            if !listings.contains_key(folder) {
                listings.insert(folder.into(), list(&self.root.join(folder))?);
            }
            if let Some(file_name) = find_in_listing(&listings[folder], file_stem, extensions) {
                return Ok(Some(self.root.join(folder).join(file_name)));
            }
        }
        Ok(None)
    }
}

/// Finds the name that is `stem` followed by one of `extensions`. An earlier extension is preferred.
fn find_in_listing<'a>(listing: &'a Listing, stem: &str, extensions: &[&str]) -> Option<&'a String> {
    // Most stems match nothing, and one lookup shows that.
    let first_candidate = listing.range(stem.to_owned()..).next()?;
    if !first_candidate.starts_with(stem) {
        return None;
    }
    extensions.iter().find_map(|extension| listing.get(&format!("{stem}{extension}")))
}

fn open_file(path: &Path) -> io::Result<OpenedFile> {
    let file = File::open(path)?;
    let metadata = file.metadata()?;
    let modified = metadata.modified()?.duration_since(UNIX_EPOCH).unwrap_or_default();
    Ok(OpenedFile { file, etag: format!("{}-{}", metadata.len(), modified.as_nanos()) })
}

/// A folder that does not exist has an empty listing.
pub(super) fn list_folder(folder: &Path) -> io::Result<Listing> {
    match std::fs::read_dir(folder) {
        Ok(entries) => entries.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect(),
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => Ok(Listing::new()),
        Err(error) => Err(error),
    }
}
