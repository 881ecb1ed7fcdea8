//! Writes checkpoints. The kernel says what goes into one; it is encoded here, because the kernel does not compress.

use std::sync::Arc;

use delta_kernel::checkpoint::LastCheckpointHintStats;
use delta_kernel::engine::arrow_data::ArrowEngineData;
use delta_kernel::{ActionReconciliationIterator, Engine, KernelError, KernelResult, SnapshotRef};
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_writer::ArrowWriterOptions;
use parquet::basic::{Compression, ZstdLevel};
use parquet::file::properties::WriterProperties;

use crate::error::Result;
use crate::paths;
use crate::properties::Properties;
use crate::snapshot::Snapshot;

/// Whatever the table's interval, a checkpoint is due after a transaction that adds or removes this many files.
const LARGE_TRANSACTION_FILES: usize = 1000;

/// Writes a checkpoint of `snapshot` if one is due. Its last transaction added or removed `changed_files` files.
pub(crate) async fn write_if_due(snapshot: &Snapshot, changed_files: usize) -> Result<()> {
    let interval = Properties::new(snapshot.table(), snapshot.metadata()).checkpoint_interval()?;
    let versions_since_checkpoint = snapshot.version() - snapshot.checkpoint_version().unwrap_or_default();
    let is_due = versions_since_checkpoint >= interval || changed_files >= LARGE_TRANSACTION_FILES;
    if is_due && snapshot.checkpoint_version() != Some(snapshot.version()) {
        write(snapshot).await?;
    }
    Ok(())
}

async fn write(snapshot: &Snapshot) -> Result<()> {
    const ACTION: &str = "write a checkpoint";
    let prepare = |snapshot: SnapshotRef, engine: &dyn Engine| {
        let writer = snapshot.create_checkpoint_writer(engine)?;
        let actions = writer.checkpoint_data(engine)?;
        let state = actions.state();
        let bytes = encode(actions)?;
        let state = Arc::into_inner(state).ok_or_else(|| KernelError::generic("the checkpoint is still being read"))?;
        let hint = LastCheckpointHintStats::from_reconciliation_state(state, bytes.len() as u64, 0)?;
        Ok((writer, bytes, hint))
    };
    let (writer, bytes, hint) = snapshot.call_kernel(ACTION, prepare).await?;
    // Two processes can checkpoint one version, and their files differ. A reader must never see one replace the other.
    let path = paths::checkpoint(snapshot.table(), snapshot.version());
    if snapshot.lake().put_if_absent(&path, bytes.into()).await? {
        snapshot.call_kernel(ACTION, move |_, engine| writer.finalize(engine, &hint)).await?;
    }
    Ok(())
}

fn encode(actions: ActionReconciliationIterator) -> KernelResult<Vec<u8>> {
    let mut batches = actions.map(|actions| ArrowEngineData::try_from_engine_data(actions?.apply_selection_vector()?));
    let first = batches.next().ok_or_else(|| KernelError::generic("the table has no actions"))??;
    let properties = WriterProperties::builder().set_compression(Compression::ZSTD(ZstdLevel::default())).build();
    let options = ArrowWriterOptions::new().with_properties(properties).with_skip_arrow_metadata(true);
    let mut writer = ArrowWriter::try_new_with_options(Vec::new(), first.record_batch().schema(), options)?;
    for batch in std::iter::once(Ok(first)).chain(batches) {
        writer.write(batch?.record_batch())?;
    }
    Ok(writer.into_inner()?)
}
