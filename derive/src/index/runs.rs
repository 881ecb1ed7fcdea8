//! Sorts as many rows as fit into memory, and keeps the sorted runs in temporary files.

use std::io::{BufReader, BufWriter, Seek};

use arrow::array::{ArrayRef, RecordBatch};
use arrow::error::ArrowError;
use arrow::ipc::reader::StreamReader;
use arrow::ipc::writer::StreamWriter;
use ghlake_query::{Error, Result};

use super::budget::Budget;
use super::gather::gather;
use super::schema::index_schema;
use super::sort_keys::SortKeys;

/// Batches, none of them empty, whose rows are in the order of the index.
pub(super) type Run = Box<dyn Iterator<Item = Result<RecordBatch>> + Send>;

/// Collects the rows that one thread reads.
pub(super) struct RunWriter {
    budget: Budget,
    unsorted: Vec<RecordBatch>,
    unsorted_bytes: usize,
    runs: Vec<Run>,
}

impl RunWriter {
    pub fn new(budget: Budget) -> RunWriter {
        RunWriter { budget, unsorted: Vec::new(), unsorted_bytes: 0, runs: Vec::new() }
    }

    /// Adds rows. It blocks while it sorts and writes a run.
    pub fn write(&mut self, batch: RecordBatch) -> Result<()> {
        self.unsorted_bytes += batch.get_array_memory_size();
        self.unsorted.push(batch);
        if self.unsorted_bytes >= self.budget.run_bytes {
            self.spill()?;
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<Vec<Run>> {
        if self.unsorted.iter().all(|batch| batch.num_rows() == 0) {
            return Ok(self.runs);
        }
        // The rows of a small file stay in memory, so that an hourly update needs no temporary files.
        if self.runs.is_empty() {
            return Ok(vec![Box::new(std::iter::once(sort(self.unsorted)))]);
        }
        self.spill()?;
        Ok(self.runs)
    }

    fn spill(&mut self) -> Result<()> {
        let batch_count = std::mem::take(&mut self.unsorted_bytes).div_ceil(self.budget.batch_bytes);
        let sorted = sort(std::mem::take(&mut self.unsorted))?;
        self.runs.push(store(&sorted, sorted.num_rows().div_ceil(batch_count).max(1))?);
        Ok(())
    }
}

/// Copies one column at a time and then frees it, so the rows are never in memory twice.
fn sort(batches: Vec<RecordBatch>) -> Result<RecordBatch> {
    let keys = SortKeys::new()?.of(&batches)?;
    let mut places = Vec::with_capacity(keys.num_rows());
    for (number, batch) in batches.iter().enumerate() {
        places.extend((0..batch.num_rows()).map(|row| (number, row)));
    }
    let mut rows: Vec<_> = keys.iter().map(|key| key.data()).zip(places).collect();
    rows.sort_by_key(|(key, _)| *key);
    let places: Vec<(usize, usize)> = rows.into_iter().map(|(_, place)| place).collect();

    let mut remaining: Vec<_> = batches.into_iter().map(|batch| batch.into_parts().1.into_iter()).collect();
    let mut columns = Vec::new();
    for _ in index_schema().fields() {
        let sources: Vec<ArrayRef> = remaining.iter_mut().filter_map(Iterator::next).collect();
        columns.push(gather(&Vec::from_iter(sources.iter().map(AsRef::as_ref)), &places)?);
    }
    Ok(RecordBatch::try_new(index_schema(), columns)?)
}

/// The file has no name, so it disappears even if the process is killed.
fn store(rows: &RecordBatch, batch_rows: usize) -> Result<Run> {
    let mut file = tempfile::tempfile().map_err(|error| spill_error(error.into()))?;
    let mut writer = StreamWriter::try_new(BufWriter::new(&mut file), &index_schema()).map_err(spill_error)?;
    for start in (0..rows.num_rows()).step_by(batch_rows) {
        writer.write(&rows.slice(start, batch_rows.min(rows.num_rows() - start))).map_err(spill_error)?;
    }
    writer.finish().and_then(|()| writer.flush()).map_err(spill_error)?;
    drop(writer);
    file.rewind().map_err(|error| spill_error(error.into()))?;
    let batches = StreamReader::try_new(BufReader::new(file), None).map_err(spill_error)?;
    Ok(Box::new(batches.map(|batch| batch.map_err(spill_error))))
}

fn spill_error(error: ArrowError) -> Error {
    let cause = match error {
        ArrowError::IoError(cause, _) => cause,
        other => other.to_string(),
    };
    let folder = std::env::temp_dir();
    Error::Failed(format!("cannot keep sorted rows in {}: {cause}; TMPDIR names another folder", folder.display()))
}
