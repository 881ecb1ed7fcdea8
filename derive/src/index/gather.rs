//! Copies rows of many batches into a new order.

use arrow::array::{Array, ArrayRef, new_null_array};
use arrow::compute::interleave;
use arrow::error::ArrowError;

/// The values at `places`, each of which is the position of one of `sources` and a position in that.
pub(super) fn gather(sources: &[&dyn Array], places: &[(usize, usize)]) -> Result<ArrayRef, ArrowError> {
    match sources.first() {
        // Most columns are null in all events of a type.
        Some(first) if sources.iter().all(|source| source.null_count() == source.len()) => {
            Ok(new_null_array(first.data_type(), places.len()))
        }
        _ => interleave(sources, places),
    }
}
