//! Where things are in a lake.
//!
//! ```text
//! events/archive_date=2016-01-01/archive_hour=5/ID.parquet   an attempt's rows
//! raw/2016-01-01-5.json.gz                                   the download, if it is kept
//! _ghlake/lake.json                                          the lake's identity and format
//! _ghlake/results/2016-01-01/5-ID.json                       that attempt's result
//! _ghlake/results/2016-01-01/5-ID.damage.jsonl               its repaired and quarantined records
//! _ghlake/partials/TABLE/                                    a derived table's results for each day
//! _ghlake/jobs/JOB.json, JOB.end.json                        a job as submitted, and as it ended
//! _ghlake/journal/JOB/ID.json                                results accepted while it ran
//! ```

use ghlake_proto::Hour;
use object_store::path::Path;
use uuid::{NoContext, Timestamp, Uuid};

use crate::schema::{ARCHIVE_DATE, ARCHIVE_HOUR, EVENTS};

pub(crate) const OWN: &str = "_ghlake";
pub(crate) const MARKER: &str = "_ghlake/lake.json";
pub(crate) const RESULTS: &str = "_ghlake/results";
pub(crate) const PARTIALS: &str = "_ghlake/partials";
pub(crate) const JOBS: &str = "_ghlake/jobs";
pub(crate) const JOURNAL: &str = "_ghlake/journal";
pub(crate) const LOG: &str = "_delta_log";
pub const RAW: &str = "raw";

/// One try at one hour. Its id is unique and holds the time at which it began, so that the commit
/// and vacuum agree on a file's age whatever their own clocks say.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Attempt {
    pub hour: Hour,
    id: Uuid,
}

impl Attempt {
    pub fn new(hour: Hour, began_ms: i64) -> Attempt {
        Attempt { hour, id: timed_id(began_ms) }
    }

    pub fn began_ms(self) -> i64 {
        id_time(self.id).unwrap_or_default()
    }

    /// Its data file, relative to the table.
    pub fn data_file(self) -> String {
        let Attempt { hour, id } = self;
        format!("{ARCHIVE_DATE}={}/{ARCHIVE_HOUR}={}/{id}.parquet", hour.date(), hour.number())
    }

    /// The attempt that wrote `path`. Only the very text of [`Attempt::data_file`] is accepted, so a
    /// path that has an attempt lies inside that hour's partition.
    pub fn of_data_file(path: &str) -> Option<Attempt> {
        let mut parts = path.split('/');
        let mut value = || Some(parts.next()?.split_once('=')?.1);
        let hour = partition_hour(value()?, value()?)?;
        let attempt = Attempt::of(hour, parts.next()?.strip_suffix(".parquet")?)?;
        (attempt.data_file() == path).then_some(attempt)
    }

    /// The attempt that a result or damage file belongs to.
    pub(crate) fn of_record(path: &Path) -> Option<Attempt> {
        let (day, name) = path.as_ref().strip_prefix(RESULTS)?.strip_prefix('/')?.split_once('/')?;
        let (number, id) = name.split_once('.')?.0.split_once('-')?;
        Attempt::of(partition_hour(day, number)?, id)
    }

    fn of(hour: Hour, id: &str) -> Option<Attempt> {
        let id = Uuid::try_parse(id).ok()?;
        id_time(id).map(|_| Attempt { hour, id })
    }

    pub fn data_path(self) -> Path {
        format!("{EVENTS}/{}", self.data_file()).into()
    }

    pub(crate) fn result_path(self) -> Path {
        self.record_path("json")
    }

    pub fn damage_path(self) -> Path {
        self.record_path("damage.jsonl")
    }

    fn record_path(self, ending: &str) -> Path {
        format!("{}/{}-{}.{ending}", results_folder(self.hour), self.hour.number(), self.id).into()
    }
}

/// A unique id that holds the time `ms`, and sorts by it.
pub fn timed_id(ms: i64) -> Uuid {
    let ms = ms.max(0) as u64;
    Uuid::new_v7(Timestamp::from_unix(NoContext, ms / 1000, (ms % 1000) as u32 * 1_000_000))
}

pub(crate) fn id_time(id: Uuid) -> Option<i64> {
    let (seconds, nanos) = id.get_timestamp().filter(|_| id.get_version_num() == 7)?.to_unix();
    Some(seconds as i64 * 1000 + i64::from(nanos / 1_000_000))
}

pub(crate) fn partition_hour(date: &str, number: &str) -> Option<Hour> {
    Hour::new(date.parse().ok()?, number.parse().ok()?)
}

pub(crate) fn results_folder(hour: Hour) -> Path {
    format!("{RESULTS}/{}", hour.date()).into()
}

pub fn raw_path(hour: Hour) -> Path {
    format!("{RAW}/{hour}.json.gz").into()
}

pub(crate) fn log_entry(table: &str, version: u64) -> Path {
    format!("{table}/{LOG}/{version:020}.json").into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_attempt_is_found_from_each_of_its_files() {
        let attempt = Attempt::new("2016-01-01-5".parse().unwrap(), 1_700_000_000_123);
        assert_eq!(attempt.began_ms(), 1_700_000_000_123);
        assert_eq!(Attempt::of_data_file(&attempt.data_file()), Some(attempt));
        assert_eq!(Attempt::of_record(&attempt.result_path()), Some(attempt));
        assert_eq!(Attempt::of_record(&attempt.damage_path()), Some(attempt));
    }

    #[test]
    fn a_path_outside_the_partition_has_no_attempt() {
        let good = Attempt::new("2016-01-01-5".parse().unwrap(), 1).data_file();
        for path in [
            format!("../{good}"),
            format!("/{good}"),
            format!("{good}/../../x"),
            good.replace("archive_date", "../x"),
            good.replace("hour=5", "hour=05"),
        ] {
            assert_eq!(Attempt::of_data_file(&path), None, "{path}");
        }
    }
}
