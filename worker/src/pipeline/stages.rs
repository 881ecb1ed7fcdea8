//! One pass over one source file. The stages are connected by queues, so that they all run at the same time:
//!
//! ```text
//! decompress ─▶ parse speculatively ─▶ sequence ─▶ encode ─▶ write
//!  (in order)       (in parallel)     (in order)  (in parallel) (in order)
//! ```

use std::sync::Arc;

use ghlake_delta::FileWriter;
use ghlake_delta::{Lake, crash_point};
use ghlake_events::paths::{self, Attempt};
use ghlake_proto::v1::{Counts, Damage, DataFile, Options, TypeMismatch};
use tokio::sync::{OwnedSemaphorePermit, mpsc};

use crate::decompress::blocks::{self, Block};
use crate::encode::file::{self, FileAssembler};
use crate::encode::row_group::{RowGroup, RowGroupEncoder};
use crate::error::HourError;
use crate::parse::filter::RowFilter;
use crate::parse::frame::ParseOptions;
use crate::parse::sequence::{self, Batch, Sequencer, SpeculativeParse};
use crate::pipeline::ordered_queue::{self, ResultReceiver, TaskSender};
use crate::runtime::progress::Progress;
use crate::runtime::resources::Resources;
use crate::source::input::{Body, InputFeeder};

/// One attempt to convert an hour.
pub(super) struct Pipeline<'a> {
    pub lake: &'a Lake,
    pub attempt: Attempt,
    pub options: &'a Options,
    pub filter: Option<&'a Arc<RowFilter>>,
    pub resources: &'a Arc<Resources>,
    pub progress: &'a Arc<Progress>,
}

/// What a successful attempt produced. All of its files are durable.
pub(super) struct PipelineOutput {
    /// `None` in a raw-only job.
    pub data_file: Option<DataFile>,
    pub counts: Counts,
    pub type_mismatches: Vec<TypeMismatch>,
    pub source_bytes: u64,
    pub decompressed_bytes: u64,
}

/// An encoded row group, with the permit that counts it against the worker's limit until it is written.
type UnwrittenRowGroup = (RowGroup, OwnedSemaphorePermit);

impl Pipeline<'_> {
    /// Converts `body`. No file appears in the lake unless the whole source file was valid.
    pub async fn run(&self, body: Body) -> Result<PipelineOutput, HourError> {
        let keep_raw = self.options.keep_raw || self.options.raw_only;
        let raw_copy = keep_raw.then(|| FileWriter::new(self.lake, paths::raw_path(self.attempt.hour)));
        let feeder = InputFeeder::new(body, raw_copy, self.progress.clone());
        let (encoder, assembler) = file::start_file(self.options.zstd_level())?;
        let mut parquet_file = FileWriter::new(self.lake, self.attempt.data_path());
        let mut damage_file = FileWriter::new(self.lake, self.attempt.damage_path());

        // The worker's limits on blocks and row groups bound the memory. These queues only let the stages overlap.
        let capacity = self.resources.settings.threads + 1;
        let (block_sender, block_receiver) = mpsc::channel(1);
        let (parse_sender, parse_receiver) = ordered_queue::channel(capacity);
        let (row_group_sender, row_group_receiver) = ordered_queue::channel(capacity);
        let (input, (), sequencer, assembler) = tokio::try_join!(
            blocks::read_blocks(feeder, self.options.hour_limit(), self.resources, block_sender),
            self.parse_speculatively(block_receiver, parse_sender),
            self.sequence_and_encode(parse_receiver, Arc::new(encoder), row_group_sender, &mut damage_file),
            self.write_row_groups(row_group_receiver, assembler, &mut parquet_file),
        )?;
        let type_mismatches = sequencer.type_mismatches(self.attempt.hour);
        let counts = sequencer.finish(input.decompressed_bytes, input.was_compressed)?;

        let mut data_file = None;
        if !self.options.raw_only {
            let (footer, stats) = assembler.finish()?;
            parquet_file.write(footer).await?;
            data_file = Some(DataFile { path: self.attempt.data_file(), size: parquet_file.size(), stats });
        }
        let outputs = [parquet_file, damage_file].into_iter().filter(|file| file.size() > 0).chain(input.raw_copy);
        futures::future::try_join_all(outputs.map(FileWriter::finish)).await?;
        Ok(PipelineOutput {
            data_file,
            counts,
            type_mismatches,
            source_bytes: input.source_bytes,
            decompressed_bytes: input.decompressed_bytes,
        })
    }

    fn parse_options(&self) -> ParseOptions {
        ParseOptions { filter: self.filter.cloned(), ..self.options.into() }
    }

    /// Starts to parse each block as soon as it arrives, without waiting for the blocks before it.
    async fn parse_speculatively(
        &self,
        mut blocks: mpsc::Receiver<Block>,
        parses: TaskSender<(SpeculativeParse, Block)>,
    ) -> Result<(), HourError> {
        while let Some(block) = blocks.recv().await {
            let resources = self.resources.clone();
            let options = self.parse_options();
            let parse = move || (sequence::parse_speculatively(&block, &options), block);
            parses.spawn(async move { resources.pool.run(parse).await }).await;
        }
        Ok(())
    }

    /// Passes the parsed blocks through the sequencer in order, starts to encode their rows, and writes their damage
    /// reports.
    async fn sequence_and_encode(
        &self,
        mut parses: ResultReceiver<(SpeculativeParse, Block)>,
        encoder: Arc<RowGroupEncoder>,
        row_groups: TaskSender<UnwrittenRowGroup>,
        damage_file: &mut FileWriter,
    ) -> Result<Sequencer, HourError> {
        let pool = &self.resources.pool;
        let mut sequencer = Sequencer::new(self.parse_options());
        while let Some((speculative_parse, block)) = parses.next().await? {
            let records_before = sequencer.counts().records;
            // The sequencer moves to the pool's thread and back.
            let batch;
            (batch, sequencer) = pool.run(move || (sequencer.push(block, speculative_parse), sequencer)).await?;
            self.progress.add_records(sequencer.counts().records - records_before);

            let Batch { text, rows, damage } = batch?;
            if self.options.raw_only {
                continue;
            }
            if !rows.rows.is_empty() {
                // Permits are taken here, in the order of the blocks. If each task took its own, later row groups could
                // take them all and then wait forever for an earlier one to be written.
                let permit = self.resources.reserve_row_group().await;
                let encoder = encoder.clone();
                let resources = self.resources.clone();
                row_groups.spawn(async move { Ok((encoder.encode(text, rows, &resources.pool).await?, permit)) }).await;
            }
            if !damage.is_empty() {
                let lines = pool.run(move || to_json_lines(&damage)).await??;
                damage_file.write(lines.into()).await?;
            }
        }
        Ok(sequencer)
    }

    /// Appends the row groups to `parquet_file` in order. The returned assembler still has the footer.
    async fn write_row_groups(
        &self,
        mut row_groups: ResultReceiver<UnwrittenRowGroup>,
        mut assembler: FileAssembler,
        parquet_file: &mut FileWriter,
    ) -> Result<FileAssembler, HourError> {
        while let Some((row_group, _permit)) = row_groups.next().await? {
            // The assembler moves to the pool's thread and back.
            let bytes;
            (bytes, assembler) = self.resources.pool.run(move || (assembler.append(row_group), assembler)).await?;
            parquet_file.write(bytes?).await?;
            crash_point("mid-write");
        }
        Ok(assembler)
    }
}

fn to_json_lines(reports: &[Damage]) -> Result<Vec<u8>, HourError> {
    let mut lines = Vec::new();
    for report in reports {
        serde_json::to_writer(&mut lines, report).map_err(|error| HourError::Permanent(error.to_string()))?;
        lines.push(b'\n');
    }
    Ok(lines)
}
