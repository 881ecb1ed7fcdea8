//! The fourth stage: turns rows into Parquet. Each block becomes one row group, so blocks can be encoded in parallel.
//!
//! `row_group` encodes one block. It takes the rows in `sorted` order, and passes their strings to `string_pages` and
//! their other values to `small_columns`. `file` appends the row groups to the hour's file in order, and writes the
//! footer.

mod bounds;
mod column_chunk;
pub(crate) mod file;
mod page_compressor;
pub(crate) mod row_group;
mod small_columns;
mod sorted;
mod string_pages;
#[cfg(test)]
mod tests;
