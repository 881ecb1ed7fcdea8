//! The name of the index, and what tells it from another table of that name.

use ghlake_delta::Snapshot;

/// The name of the index table.
pub const INDEX: &str = "activity_index";

/// The table property that marks a table as ghlake's index. Its value is the [`format`] of the files.
pub const FORMAT_PROPERTY: &str = "ghlake.index";

/// The version of the views' definitions. Raise it when a view gives other rows, so that the index and the derived
/// tables are rebuilt.
pub const VIEWS_VERSION: u32 = 2;

/// Raise this when a release could misread the files that an earlier one wrote, or the other way round.
const LAYOUT_VERSION: u32 = 1;

/// Says how index files are written and which values they hold. A file in any other format is not used.
pub fn format() -> String {
    format!("{LAYOUT_VERSION}.{VIEWS_VERSION}")
}

/// Whether `table` is ghlake's index, as opposed to a user's table.
pub fn is_index(table: &Snapshot) -> bool {
    table.table() == INDEX && table.metadata().property(FORMAT_PROPERTY).is_some()
}
