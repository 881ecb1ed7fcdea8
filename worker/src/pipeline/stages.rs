//! One pass over one file: connects the stages, so that they overlap.

use std::sync::Arc;

use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};
use ghlake_proto::v1::{Counts, Damage, DataFile, Options};
use ghlake_table::layout::{self, Attempt};
use ghlake_table::store::NewFile;
use ghlake_table::{Lake, crash_point};
use tokio::sync::{OwnedSemaphorePermit, mpsc};
use tokio_util::task::AbortOnDropHandle;

use crate::Progress;
use crate::decompress::blocks::{self, Block};
use crate::encode::{self, Encoder, RowGroup};
use crate::error::Fault;
use crate::parse::Limits;
use crate::parse::sequence::{self, Batch, Guess, Sequencer};
use crate::runtime::resources::Resources;
use crate::source::input::{Body, Feeder};

pub(crate) struct Pipeline<'a> {
    pub lake: &'a Lake,
    pub attempt: Attempt,
    pub options: &'a Options,
    pub resources: &'a Arc<Resources>,
    pub progress: &'a Arc<Progress>,
}

/// Everything that it names is durable.
pub(crate) struct Converted {
    /// None in a raw-only job.
    pub file: Option<DataFile>,
    pub counts: Counts,
    pub bytes: u64,
    pub inflated_bytes: u64,
}

/// A stage's results as they are being computed, in the order of the blocks.
type Queue<T> = mpsc::Sender<AbortOnDropHandle<Result<T, Fault>>>;

impl Pipeline<'_> {
    /// Nothing appears in the lake unless the whole file was sound.
    pub async fn run(&self, body: Body) -> Result<Converted, Fault> {
        let keep_raw = self.options.keep_raw || self.options.raw_only;
        let copy = keep_raw.then(|| NewFile::new(self.lake, layout::raw_path(self.attempt.hour)));
        let feeder = Feeder::new(body, copy, self.progress.clone());
        let (encoder, mut assembler) = encode::new_file(self.options.zstd_level())?;
        let mut data = NewFile::new(self.lake, self.attempt.data_path());
        let mut damage = NewFile::new(self.lake, self.attempt.damage_path());

        // Memory is bounded by the number of blocks and groups. These queues only let the stages overlap.
        let width = self.resources.settings.threads + 1;
        let (blocks, blocks_out) = mpsc::channel(1);
        let (guesses, guesses_out) = mpsc::channel(width);
        let (groups, groups_out) = mpsc::channel(width);
        let read = blocks::read(feeder, self.options.hour_limit(), self.resources, blocks);
        let write = async {
            let mut groups = in_order(groups_out);
            while let Some((group, _room)) = groups.try_next().await? {
                let append = move || (assembler.append(group), assembler);
                let (bytes, appended) = self.resources.threads.run(append).await?;
                assembler = appended;
                data.write(bytes?).await?;
                crash_point("mid-write");
            }
            Ok(assembler)
        };
        let sequence = self.sequence(in_order(guesses_out), encoder.into(), groups, &mut damage);
        let (read, (), sequencer, assembler) =
            tokio::try_join!(read, self.guess(blocks_out, guesses), sequence, write)?;
        let counts = sequencer.finish(read.inflated_bytes, read.compressed)?;

        let mut file = None;
        if !self.options.raw_only {
            let (footer, stats) = assembler.finish()?;
            data.write(footer).await?;
            file = Some(DataFile { path: self.attempt.data_file(), size: data.size(), stats });
        }
        let outputs = [data, damage].into_iter().filter(|file| file.size() > 0).chain(read.copy);
        futures::future::try_join_all(outputs.map(NewFile::finish)).await?;
        Ok(Converted { file, counts, bytes: read.bytes, inflated_bytes: read.inflated_bytes })
    }

    async fn guess(&self, mut blocks: mpsc::Receiver<Block>, guesses: Queue<(Guess, Block)>) -> Result<(), Fault> {
        let limits = Limits::from(self.options);
        while let Some(block) = blocks.recv().await {
            let resources = self.resources.clone();
            let guess = move || (sequence::guess(&block, limits), block);
            enqueue(&guesses, async move { resources.threads.run(guess).await }).await;
        }
        Ok(())
    }

    async fn sequence(
        &self,
        mut guesses: BoxStream<'static, Result<(Guess, Block), Fault>>,
        encoder: Arc<Encoder>,
        groups: Queue<(RowGroup, OwnedSemaphorePermit)>,
        damage_file: &mut NewFile,
    ) -> Result<Sequencer, Fault> {
        let mut sequencer = Sequencer::new(self.options.into());
        while let Some((guess, block)) = guesses.try_next().await? {
            let before = sequencer.counts().records;
            let (batch, pushed) = self.resources.threads.run(move || (sequencer.push(block, guess), sequencer)).await?;
            sequencer = pushed;
            self.progress.add_records(sequencer.counts().records - before);

            let Batch { text, rows, damage } = batch?;
            if self.options.raw_only {
                continue;
            }
            if !rows.rows.is_empty() {
                let (encoder, resources) = (encoder.clone(), self.resources.clone());
                // Taken here, in the order of the blocks, so that no group waits for room that a later one holds.
                let room = resources.unwritten_group().await;
                enqueue(&groups, async move { Ok((encoder.encode(text, rows, &resources.threads).await?, room)) })
                    .await;
            }
            if !damage.is_empty() {
                damage_file.write(self.resources.threads.run(move || json_lines(&damage)).await??.into()).await?;
            }
        }
        Ok(sequencer)
    }
}

async fn enqueue<T: Send + 'static>(queue: &Queue<T>, work: impl Future<Output = Result<T, Fault>> + Send + 'static) {
    // The queue closes only when a later stage has failed, and that ends the whole pass.
    if let Ok(place) = queue.reserve().await {
        place.send(AbortOnDropHandle::new(tokio::spawn(work)));
    }
}

fn in_order<T: Send + 'static>(
    mut queue: mpsc::Receiver<AbortOnDropHandle<Result<T, Fault>>>,
) -> BoxStream<'static, Result<T, Fault>> {
    stream::poll_fn(move |context| queue.poll_recv(context)).then(|task| async { task.await? }).boxed()
}

fn json_lines(damage: &[Damage]) -> Result<Vec<u8>, Fault> {
    let mut lines = Vec::new();
    for damage in damage {
        serde_json::to_writer(&mut lines, damage).map_err(|error| Fault::Permanent(error.to_string()))?;
        lines.push(b'\n');
    }
    Ok(lines)
}
