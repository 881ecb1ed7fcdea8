//! Checks that the data files of the events table match its log.

use arrow::array::AsArray;
use arrow::datatypes::Int64Type;
use futures::{StreamExt, TryStreamExt, stream};
use ghlake_delta::{AddFile, CONCURRENT_REQUESTS, Context, Lake, ParquetReader, Result, Stats, error_chain};
use ghlake_proto::v1::{FilterSummary, HourResult};
use parquet::arrow::{ParquetRecordBatchStreamBuilder, ProjectionMask};
use parquet::errors::ParquetError;
use serde::Serialize;

use crate::contents::Contents;
use crate::schema::{EVENTS, SEQ};
use crate::table::{self, EventsFile};
use crate::{filter, results};

#[derive(Debug, Default, Serialize)]
pub struct VerifyReport {
    pub version: u64,
    pub hours: usize,
    pub files: usize,
    pub rows: u64,
    /// How many events the filter left out of the hours whose files are still ghlake's own.
    pub filtered: u64,
    pub filter: Option<FilterSummary>,
    pub problems: Vec<String>,
}

/// Checks that every file of the table exists with the size and row count in the log, that no hour is in the table twice,
/// that no hour has rows without being loaded, and that all hours have the table's filter. With `deep`, it also decodes
/// every page.
pub async fn verify(lake: &Lake, deep: bool) -> Result<VerifyReport> {
    let snapshot = table::latest(lake).await?;
    let files = table::files_in_hour_order(&snapshot, Stats::Include).await?;
    let mut report = VerifyReport { version: snapshot.version(), files: files.len(), ..Default::default() };
    let contents = Contents::read(&snapshot, Stats::Skip).await?;
    contents.warn_of_emptied_hours(..);
    if let Some(summary) = &contents.filter
        && let Err(error) = filter::load(lake, &summary.id).await
    {
        report.problems.push(error.to_string());
    }
    let filter_id = filter::id_of(&contents.filter).to_owned();
    report.filter = contents.filter;
    for (hour, contents) in contents.hours {
        match contents.loaded_by {
            Some(_) => report.hours += 1,
            None => report.problems.push(format!(
                "{hour} has rows that another engine wrote, but its events are not loaded; `ghlake ingest {hour}` adds them"
            )),
        }
    }
    let partitions = files.chunk_by(|a, b| a.hour() == b.hour()).map(<[AddFile]>::to_vec);
    let concurrency =
        if deep { std::thread::available_parallelism().map_or(1, usize::from) } else { CONCURRENT_REQUESTS };
    let tasks = partitions.map(|files| tokio::spawn(verify_partition(lake.clone(), files, filter_id.clone(), deep)));
    let mut tasks = stream::iter(tasks).buffered(concurrency);
    while let Some(partition) = tasks.next().await {
        let partition = partition.context(|| "verify an hour".into())??;
        report.rows += partition.rows;
        report.filtered += partition.filtered;
        report.problems.extend(partition.problems);
    }
    Ok(report)
}

async fn verify_partition(lake: Lake, files: Vec<AddFile>, filter_id: String, deep: bool) -> Result<VerifyReport> {
    let hour = files.first().and_then(AddFile::hour);
    let mut report = VerifyReport::default();
    // Another engine may have split an hour into several files, so only their rows can tell whether it is doubled.
    let mut seqs = (deep || files.len() > 1).then(Vec::new);
    for file in &files {
        let path = file.location(EVENTS)?;
        let problem = match lake.size(&path).await? {
            None => Some("is gone".into()),
            Some(size) if size != file.size => Some(format!("has {size} bytes, and the log says {}", file.size)),
            Some(size) => match count_rows(ParquetReader::new(&lake, path.clone(), size), deep, seqs.as_mut()).await {
                Err(error) => Some(format!("cannot be read: {}", error_chain(&error))),
                Ok(rows) => {
                    report.rows += rows;
                    let result = match file.attempt() {
                        Some(attempt) => results::load(&lake, attempt).await?,
                        None => None,
                    };
                    report.filtered += result.as_ref().and_then(|result| result.counts).map_or(0, |it| it.filtered);
                    row_count_problem(file, rows, result.as_ref()).or_else(|| filter_problem(&result?, &filter_id))
                }
            },
        };
        report.problems.extend(problem.map(|problem| format!("{path} {problem}")));
    }
    if let Some((hour, mut seqs)) = hour.zip(seqs) {
        seqs.sort_unstable();
        let doubled = seqs.windows(2).filter(|pair| pair[0] == pair[1]).count();
        if doubled > 0 || files.iter().filter_map(AddFile::attempt).count() > 1 {
            let advice = format!("`ghlake ingest {hour} --overwrite` repairs it");
            report.problems.push(format!("{hour} is in the table twice ({doubled} doubled rows); {advice}"));
        }
    }
    Ok(report)
}

/// Compares the rows in a file with the log's statistics, and with what the worker counted in the source.
fn row_count_problem(file: &AddFile, rows: u64, result: Option<&HourResult>) -> Option<String> {
    if let Some(in_log) = file.rows().filter(|in_log| *in_log != rows) {
        return Some(format!("has {rows} rows, and the log says {in_log}"));
    }
    let counts = result?.counts?;
    let dropped = [counts.duplicates, counts.quarantined, counts.filtered];
    let expected = dropped.into_iter().fold(counts.records, u64::saturating_sub);
    (expected != rows).then(|| format!("has {rows} rows, and its source had {expected}"))
}

fn filter_problem(result: &HourResult, filter_id: &str) -> Option<String> {
    let advice = format!("`ghlake ingest {} --overwrite` repairs it", result.hour);
    (result.filter_id != filter_id).then(|| format!("was not loaded under the table's filter; {advice}"))
}

/// Takes the count from the footer. If `seqs` is given, it reads the file instead and appends its `seq` values.
async fn count_rows(reader: ParquetReader, deep: bool, seqs: Option<&mut Vec<i64>>) -> Result<u64, ParquetError> {
    let builder = ParquetRecordBatchStreamBuilder::new(reader).await?;
    let Some(seqs) = seqs else { return Ok(builder.metadata().file_metadata().num_rows() as u64) };
    let columns = if deep { ProjectionMask::all() } else { ProjectionMask::columns(builder.parquet_schema(), [SEQ]) };
    let mut batches = builder.with_projection(columns).build()?;
    let mut rows = 0;
    while let Some(batch) = batches.try_next().await? {
        rows += batch.num_rows() as u64;
        if let Some(column) = batch.column_by_name(SEQ).and_then(|column| column.as_primitive_opt::<Int64Type>()) {
            seqs.extend(column.iter().flatten());
        }
    }
    Ok(rows)
}
