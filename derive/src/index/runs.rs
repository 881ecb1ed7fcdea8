//! Sorts as many rows as fit into memory, and keeps the sorted runs in temporary files.

use std::io::{BufReader, BufWriter, Seek};

use arrow::array::RecordBatch;
use arrow::compute::interleave_record_batch;
use arrow::error::ArrowError;
use arrow::ipc::reader::StreamReader;
use arrow::ipc::writer::StreamWriter;
use ghlake_query::{Error, Result};

use super::budget::Budget;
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
            let run = self.sort()?;
            self.runs.push(tokio::task::block_in_place(|| spill(run))?);
        }
        Ok(())
    }

    /// The rows of a small file stay in memory, so that an hourly update needs no temporary files.
    pub fn finish(mut self) -> Result<Vec<Run>> {
        let last = self.sort()?;
        self.runs.push(if self.runs.is_empty() { last } else { tokio::task::block_in_place(|| spill(last))? });
        Ok(self.runs)
    }

    /// Sorts the keys at once. The rows are copied into that order one batch at a time, when the run is read.
    fn sort(&mut self) -> Result<Run> {
        let batches = std::mem::take(&mut self.unsorted);
        let bytes = std::mem::take(&mut self.unsorted_bytes);
        let keys = SortKeys::new()?.of(&batches)?;
        let mut places = Vec::with_capacity(keys.num_rows());
        for (number, batch) in batches.iter().enumerate() {
            places.extend((0..batch.num_rows()).map(|row| (number, row)));
        }
        let mut rows: Vec<_> = keys.iter().map(|key| key.data()).zip(places).collect();
        rows.sort_by_key(|(key, _)| *key);
        let places: Vec<(usize, usize)> = rows.into_iter().map(|(_, place)| place).collect();

        let batch_rows = (places.len() * self.budget.batch_bytes / bytes.max(1)).max(1);
        Ok(Box::new((0..places.len()).step_by(batch_rows).map(move |start| {
            let end = places.len().min(start + batch_rows);
            Ok(interleave_record_batch(&Vec::from_iter(&batches), &places[start..end])?)
        })))
    }
}

/// The file has no name, so it disappears even if the process is killed.
fn spill(run: Run) -> Result<Run> {
    let mut file = tempfile::tempfile().map_err(|error| spill_error(error.into()))?;
    let mut writer = StreamWriter::try_new(BufWriter::new(&mut file), &index_schema()).map_err(spill_error)?;
    for batch in run {
        writer.write(&batch?).map_err(spill_error)?;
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
