//! Holding the log against the files.

use arrow::array::AsArray;
use arrow::datatypes::Int64Type;
use futures::{StreamExt, TryStreamExt, stream};
use ghlake_proto::Hour;
use parquet::arrow::{ParquetRecordBatchStreamBuilder, ProjectionMask};
use parquet::errors::ParquetError;
use serde::Serialize;

use crate::error::Doing;
use crate::schema::EVENTS;
use crate::store::ParquetFile;
use crate::{FAN_OUT, Lake, LiveFile, Result, Snapshot, causes, results};

#[derive(Debug, Default, Serialize)]
pub struct Verdict {
    pub version: u64,
    pub hours: usize,
    pub files: usize,
    pub rows: u64,
    pub problems: Vec<String>,
}

/// Checks that every live file exists, with its size and its rows, and that no hour is there twice.
/// With `deep` it also decodes every page.
pub async fn verify(lake: &Lake, deep: bool) -> Result<Verdict> {
    let snapshot = Snapshot::events(lake).await?;
    let files = snapshot.files(true).await?;
    let mut verdict = Verdict { version: snapshot.version(), files: files.len(), ..Default::default() };
    let partitions = files.chunk_by(|a, b| a.hour() == b.hour()).map(<[LiveFile]>::to_vec);
    let width = if deep { std::thread::available_parallelism().map_or(1, usize::from) } else { FAN_OUT };
    let checks = partitions.map(|files| tokio::spawn(check_partition(lake.clone(), files, deep)));
    let mut checks = stream::iter(checks).buffered(width);
    while let Some(checked) = checks.next().await {
        let checked = checked.doing(|| "verify an hour".into())??;
        verdict.hours += checked.hours;
        verdict.rows += checked.rows;
        verdict.problems.extend(checked.problems);
    }
    Ok(verdict)
}

async fn check_partition(lake: Lake, files: Vec<LiveFile>, deep: bool) -> Result<Verdict> {
    let hour: Option<Hour> = files.first().and_then(LiveFile::hour);
    let mut verdict = Verdict { hours: hour.is_some().into(), ..Default::default() };
    // Several files in one hour are fine if another engine split it, so their rows must be looked at.
    let mut seqs = (deep || files.len() > 1).then(Vec::new);
    for file in &files {
        let path = file.location(EVENTS)?;
        let problem = match lake.size(&path).await? {
            None => Some("is gone".into()),
            Some(size) if size != file.size => Some(format!("has {size} bytes, and the log says {}", file.size)),
            Some(size) => {
                let reader = ParquetFile::new(&lake, path.clone(), size);
                match count_rows(reader, deep, seqs.as_mut()).await {
                    Err(error) => Some(format!("cannot be read: {}", causes(&error))),
                    Ok(rows) => {
                        verdict.rows += rows;
                        disagreement(&lake, file, rows).await?
                    }
                }
            }
        };
        verdict.problems.extend(problem.map(|problem| format!("{path} {problem}")));
    }
    if let Some((hour, mut seqs)) = hour.zip(seqs) {
        seqs.sort_unstable();
        let doubled = seqs.windows(2).filter(|pair| pair[0] == pair[1]).count();
        if doubled > 0 || files.iter().filter_map(LiveFile::attempt).count() > 1 {
            let mend = format!("`ghlake ingest {hour} --overwrite` mends it");
            verdict.problems.push(format!("{hour} is in the table twice ({doubled} doubled rows); {mend}"));
        }
    }
    Ok(verdict)
}

async fn disagreement(lake: &Lake, file: &LiveFile, rows: u64) -> Result<Option<String>> {
    if let Some(stated) = file.rows().filter(|stated| *stated != rows) {
        return Ok(Some(format!("has {rows} rows, and the log says {stated}")));
    }
    let Some(attempt) = file.attempt() else { return Ok(None) };
    let counts = results::load(lake, attempt).await?.and_then(|result| result.counts);
    let expected = counts.map(|it| it.records.saturating_sub(it.duplicates.saturating_add(it.quarantined)));
    Ok(expected.filter(|expected| *expected != rows).map(|it| format!("has {rows} rows, and its source had {it}")))
}

/// From the footer, or by reading the file if `seqs` are to be gathered.
async fn count_rows(reader: ParquetFile, deep: bool, seqs: Option<&mut Vec<i64>>) -> Result<u64, ParquetError> {
    let builder = ParquetRecordBatchStreamBuilder::new(reader).await?;
    let Some(seqs) = seqs else { return Ok(builder.metadata().file_metadata().num_rows() as u64) };
    let columns = if deep { ProjectionMask::all() } else { ProjectionMask::columns(builder.parquet_schema(), ["seq"]) };
    let (mut batches, mut rows) = (builder.with_projection(columns).build()?, 0);
    while let Some(batch) = batches.try_next().await? {
        rows += batch.num_rows() as u64;
        let column = batch.column_by_name("seq").and_then(|column| column.as_primitive_opt::<Int64Type>());
        seqs.extend(column.into_iter().flatten().flatten());
    }
    Ok(rows)
}
