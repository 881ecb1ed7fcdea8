//! Decides under which filter a job runs, and explains why a job cannot have the one that it asks for.

use std::collections::HashSet;

use ghlake_events::contents::Contents;
use ghlake_events::filter::canonical::CanonicalFilter;
use ghlake_events::filter::{describe, id_of};
use ghlake_events::ingest::OtherFilter;
use ghlake_proto::v1::{Filter, FilterSummary, Job};
use ghlake_proto::{Hour, HourRange};

use crate::error::Error;
use crate::report::{format_ranges, requested_hours};

/// Checks the filter that a new job was submitted with, if any, and notes it in `job`.
pub(crate) async fn request(job: &mut Job, filter: Option<Filter>) -> Result<Option<CanonicalFilter>, Error> {
    let Some(filter) = filter else { return Ok(None) };
    if job.options.unwrap_or_default().raw_only {
        return Err(Error::Invalid("--raw-only stores whole files and loads nothing, so it takes no filter".into()));
    }
    // Sorting millions of names takes seconds.
    let canonical = tokio::task::spawn_blocking(|| CanonicalFilter::new(filter)).await;
    let canonical = canonical.map_err(|error| ghlake_delta::Error::io("read the filter", &error))?;
    let canonical = canonical.map_err(Error::Invalid)?;
    job.filter = canonical.summary().cloned();
    job.filter_requested = true;
    Ok(Some(canonical))
}

/// Gives a new job the table's filter, unless it has asked for one. In that case, this fails if the job would leave
/// hours of another filter in the table. The commit checks that again.
pub fn resolve(job: &mut Job, table: &Contents) -> Result<(), Error> {
    let options = job.options.unwrap_or_default();
    if !job.filter_requested {
        job.filter = table.filter.clone().filter(|_| !options.raw_only);
        return Ok(());
    }
    if id_of(&job.filter) == id_of(&table.filter) {
        return Ok(());
    }
    let overwritten: HashSet<Hour> = if options.overwrite { requested_hours(job).collect() } else { HashSet::new() };
    let loaded: Vec<Hour> = table.loaded_hours().collect();
    let (Some(first), Some(last)) = (loaded.first(), loaded.last()) else { return Ok(()) };
    if loaded.iter().all(|hour| overwritten.contains(hour)) {
        return Ok(());
    }
    let gaps = match HourRange::new(*first, *last).map_or(0, HourRange::count).saturating_sub(loaded.len() as u64) {
        0 => String::new(),
        count => format!(". That also loads the {count} hours between them that the table does not have"),
    };
    Err(Error::Invalid(format!(
        "{}. Give no filter flags to load as the table does, or name another --lake. To change the table's filter, load \
         all its hours again: `ghlake ingest {first} {last} --overwrite` with the new flags{gaps}",
        contrast(job, &table.filter)
    )))
}

/// The error of a job whose commit has found another filter in the table.
pub(crate) fn conflict_message(job: &Job, conflict: &OtherFilter) -> String {
    let contrast = contrast(job, &conflict.table_filter);
    if !job.filter_requested {
        return format!(
            "the table's filter has changed since the job began: {contrast}. Nothing was committed; run the job again to \
             load as the table does"
        );
    }
    let kept = format_ranges(&HourRange::spans(conflict.kept_hours.iter().copied()));
    format!(
        "{contrast}. Nothing was committed, because changing the filter takes an --overwrite that replaces every loaded \
         hour, and this job does not replace {kept}"
    )
}

fn contrast(job: &Job, table_filter: &Option<FilterSummary>) -> String {
    let (table, own) = (describe(table_filter), describe(&job.filter));
    // Descriptions cut long lists short, so those of two filters can be the same.
    let own = if own == table { "one with other values".into() } else { own };
    format!("the table has {table}, and this job has {own}")
}
