//! Hours in a folder, flat or as `YYYY/MM/DD/H`.

use std::collections::{BTreeSet, HashMap};
use std::fs::File;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};
use std::time::UNIX_EPOCH;

use ghlake_proto::Hour;

use super::ENDINGS;
use super::location::Template;
use crate::error::Fault;

type Names = BTreeSet<String>;
/// By the path below the source.
type Listings = HashMap<String, Names>;

pub(crate) struct Folder {
    root: PathBuf,
    template: Option<Template>,
    /// Each folder is listed once a job, so that years of missing hours cost no system calls.
    listings: Mutex<Listings>,
}

pub(crate) struct Found {
    pub file: File,
    /// Size and modification time.
    pub etag: String,
}

pub(super) fn check(root: &Path) -> Result<(), String> {
    match std::fs::read_dir(root) {
        Ok(_) => Ok(()),
        Err(_) if root.is_file() => {
            Err(format!("the source {} is a file; name the folder that holds it", root.display()))
        }
        Err(error) => Err(format!("cannot read the source folder {}: {error}", root.display())),
    }
}

/// The names under which an hour is looked for, without their ending: flat first, then in its day's folder.
pub(super) fn stems(hour: Hour) -> impl Iterator<Item = String> {
    let (flat, number) = (hour.date().to_string(), hour.number());
    let fronts = [format!("{flat}-"), format!("{}/", flat.replace('-', "/"))];
    fronts.into_iter().flat_map(move |front| {
        [Some(format!("{front}{number}")), (number < 10).then(|| format!("{front}0{number}"))].into_iter().flatten()
    })
}

impl Folder {
    pub(super) fn new(root: PathBuf, template: Option<Template>) -> Folder {
        Folder { root, template, listings: Mutex::default() }
    }

    /// Blocks. `None` if the hour is missing.
    pub fn open(&self, hour: Hour) -> Result<Option<Found>, Fault> {
        let Some(path) = self.find(hour)? else { return Ok(None) };
        // The name exists, so even "not found" (a dangling link) does not mean that the hour is missing.
        let found = File::open(&path).and_then(|file| {
            let metadata = file.metadata()?;
            let modified = metadata.modified()?.duration_since(UNIX_EPOCH).unwrap_or_default();
            Ok(Found { file, etag: format!("{}-{}", metadata.len(), modified.as_nanos()) })
        });
        found.map(Some).map_err(|error| Fault::Permanent(format!("cannot open {}: {error}", path.display())))
    }

    /// Whether the listings at hand show that the hour is missing. It does not block, which spares a
    /// thread switch for each hour of a long gap.
    pub fn lacks(&self, hour: Hour) -> bool {
        self.listings.try_lock().is_ok_and(|mut listings| self.search(hour, &mut listings, |_| Err(())) == Ok(None))
    }

    fn find(&self, hour: Hour) -> Result<Option<PathBuf>, Fault> {
        let mut listings = self.listings.lock().unwrap_or_else(PoisonError::into_inner);
        if listings.is_empty() {
            check(&self.root).map_err(Fault::Blocked)?;
        }
        self.search(hour, &mut listings, |folder| {
            list(folder).map_err(|error| Fault::Permanent(format!("cannot list {}: {error}", folder.display())))
        })
    }

    fn search<E>(
        &self,
        hour: Hour,
        listings: &mut Listings,
        list: impl Fn(&Path) -> Result<Names, E>,
    ) -> Result<Option<PathBuf>, E> {
        let (stems, endings): (Vec<String>, &[&str]) = match &self.template {
            Some(template) => (vec![template.fill(hour)], &[""]),
            None => (stems(hour).collect(), &ENDINGS),
        };
        for stem in &stems {
            let (folder, name) = stem.rsplit_once('/').unwrap_or(("", stem));
            if !listings.contains_key(folder) {
                listings.insert(folder.into(), list(&self.root.join(folder))?);
            }
            let names = listings[folder].range(name.to_owned()..).map_while(|it| Some((it, it.strip_prefix(name)?)));
            let found = names.filter_map(|(file, ending)| Some((endings.iter().position(|it| *it == ending)?, file)));
            if let Some((_, file)) = found.min() {
                return Ok(Some(self.root.join(folder).join(file)));
            }
        }
        Ok(None)
    }
}

fn list(folder: &Path) -> io::Result<Names> {
    match std::fs::read_dir(folder) {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => Ok(Names::new()),
        entries => entries?.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect(),
    }
}
