//! Turns splits of Parquet files into record batches with a table's columns.

#[cfg(feature = "sql")]
mod file_reader;
mod metrics;
mod prepared_scan;
mod pruning;
mod split_reader;

#[cfg(feature = "sql")]
pub use file_reader::{DECODED_BYTES_TAG, FileReader, decoded_bytes, rows_in};
pub(crate) use metrics::ScanMetrics;
pub(crate) use prepared_scan::PreparedScan;
#[cfg(feature = "sql")]
pub(crate) use pruning::ParquetPruner;
pub(crate) use split_reader::SplitReader;
#[cfg(feature = "sql")]
pub(crate) use split_reader::StructFields;
