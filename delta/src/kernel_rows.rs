//! Converts the Arrow batches in which the Delta kernel returns files and actions.
//!
//! Each function returns `None` if the batch lacks a column that it expects.

use std::collections::BTreeMap;

use arrow::array::{Array, AsArray, RecordBatch, StringArray};
use arrow::datatypes::Int64Type;

use crate::add_file::AddFile;

/// Appends the files in a batch of scan rows.
pub(crate) fn append_files(rows: &RecordBatch, files: &mut Vec<AddFile>) -> Option<()> {
    let paths = rows.column_by_name("path")?.as_string_opt::<i32>()?;
    let sizes = rows.column_by_name("size")?.as_primitive_opt::<Int64Type>()?;
    let times = rows.column_by_name("modificationTime")?.as_primitive_opt::<Int64Type>()?;
    let stats = rows.column_by_name("stats").and_then(|stats| stats.as_string_opt::<i32>());
    let constants = rows.column_by_name("fileConstantValues")?.as_struct_opt()?;
    let partitions = constants.column_by_name("partitionValues")?.as_map_opt()?;
    let partition_names = partitions.keys().as_string_opt::<i32>()?;
    let partition_values = partitions.values().as_string_opt::<i32>()?;
    for (row, offsets) in partitions.value_offsets().windows(2).enumerate() {
        let entries = offsets[0] as usize..offsets[1] as usize;
        files.push(AddFile {
            path: paths.value(row).into(),
            size: sizes.value(row) as u64,
            modified_ms: times.value(row),
            partition_values: entries
                .map(|entry| (partition_names.value(entry).to_owned(), optional_string(partition_values, entry)))
                .collect(),
            stats: stats.and_then(|stats| optional_string(stats, row)),
        });
    }
    Some(())
}

/// Which text and which number to take from one kind of action.
#[derive(Clone, Copy)]
pub(crate) struct ActionFields {
    pub action: &'static str,
    pub key: &'static str,
    pub number: &'static str,
}

/// Adds the key and number of each action in a batch. The kernel returns the newest actions first, so a key that is
/// already there keeps its number.
pub(crate) fn collect_actions(
    rows: &RecordBatch,
    fields: ActionFields,
    found: &mut BTreeMap<String, i64>,
) -> Option<()> {
    let actions = rows.column_by_name(fields.action)?.as_struct_opt()?;
    let keys = actions.column_by_name(fields.key)?.as_string_opt::<i32>()?;
    let numbers = actions.column_by_name(fields.number)?.as_primitive_opt::<Int64Type>()?;
    for row in 0..actions.len() {
        if actions.is_valid(row) && keys.is_valid(row) && numbers.is_valid(row) {
            found.entry(keys.value(row).into()).or_insert(numbers.value(row));
        }
    }
    Some(())
}

fn optional_string(array: &StringArray, index: usize) -> Option<String> {
    array.is_valid(index).then(|| array.value(index).to_owned())
}
