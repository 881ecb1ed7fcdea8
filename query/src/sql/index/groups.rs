//! Divides the selected rows of a row group into groups by their runs and dictionary codes, without hashing strings.
//!
//! Rows with different keys never share a group. Rows with equal keys may be in different groups, for example if the key
//! is `lower(repo_name)`. That is allowed in a partial aggregate, because the final one merges them.

use arrow::buffer::ScalarBuffer;
use arrow::datatypes::{Field, Schema};
use datafusion::error::Result;
use datafusion::physical_plan::aggregates::group_values::new_group_values;
use datafusion::physical_plan::aggregates::order::GroupOrdering;
use foldhash::HashMap;

use super::row_expression::RowExpression;
use super::row_group::RowGroup;
use crate::index::column::Encoding;
use crate::index::selection::Selection;

/// The groups, numbered in the order of their first rows.
pub(super) struct Groups {
    /// The first row of each group.
    pub first_rows: Selection,
    /// The number of rows in each group.
    pub sizes: Vec<i64>,
    /// The group of each selected row. It is empty unless it was asked for.
    pub of_rows: Vec<usize>,
}

/// A number below `limit` for each selected row, such that rows with different keys have different numbers.
struct Codes {
    of_rows: ScalarBuffer<u32>,
    limit: usize,
}

impl Groups {
    /// `selection` must not be empty.
    pub fn new(keys: &[RowExpression], row_group: &RowGroup, selection: &Selection, with_rows: bool) -> Result<Groups> {
        // A segment is a range of the selected rows in which no key that is stored in runs changes.
        let mut segment_ends = vec![selection.len() as u32];
        let mut codes: Option<Codes> = None;
        for key in keys.iter().filter(|key| !key.columns.is_empty()) {
            let key_codes = match key.encoded_column(row_group) {
                Some(column) if let Encoding::Runs(ends) = &column.encoding => {
                    add_segment_ends(&mut segment_ends, ends, selection);
                    continue;
                }
                Some(column) => Codes { of_rows: column.codes(selection), limit: column.values.len() },
                None => Codes::by_hashing(key, row_group, selection)?,
            };
            codes = Some(match codes {
                Some(earlier) => earlier.combine(&key_codes),
                None => key_codes,
            });
        }
        let mut builder = GroupsBuilder { with_rows, ..Default::default() };
        match codes {
            Some(codes) => builder.add_by_codes(&segment_ends, &codes),
            None => builder.add_segments(&segment_ends),
        }
        let GroupsBuilder { first_positions, sizes, of_rows, .. } = builder;
        Ok(Groups { first_rows: selection.at_positions(first_positions), sizes, of_rows })
    }
}

/// Adds the positions among the selected rows at which the runs of a column end.
fn add_segment_ends(segment_ends: &mut Vec<u32>, run_ends: &[u32], selection: &Selection) {
    if run_ends.len() == 1 {
        return;
    }
    let mut ends = Vec::new();
    match selection {
        Selection::All(_) => ends.extend(run_ends),
        Selection::Rows(rows) => {
            let mut run = 0;
            for (position, row) in rows.iter().enumerate() {
                if run_ends[run] <= *row && position > 0 {
                    ends.push(position as u32);
                }
                while run_ends[run] <= *row {
                    run += 1;
                }
            }
        }
    }
    ends.append(segment_ends);
    ends.sort();
    ends.dedup();
    *segment_ends = ends;
}

impl Codes {
    fn by_hashing(key: &RowExpression, row_group: &RowGroup, selection: &Selection) -> Result<Codes> {
        let values = key.evaluate(row_group, selection)?;
        let schema = Schema::new(vec![Field::new("key", values.data_type().clone(), true)]);
        let mut distinct_values = new_group_values(schema.into(), &GroupOrdering::None)?;
        let mut codes = Vec::new();
        distinct_values.intern(&[values], &mut codes)?;
        Ok(Codes { of_rows: codes.into_iter().map(|code| code as u32).collect(), limit: distinct_values.len() })
    }

    /// One code for each pair of codes that occurs.
    fn combine(&self, other: &Codes) -> Codes {
        let mut code_of_pair: HashMap<(u32, u32), u32> = HashMap::default();
        let mut of_rows = Vec::with_capacity(self.of_rows.len());
        for (left, right) in self.of_rows.iter().zip(&other.of_rows) {
            let next_code = code_of_pair.len() as u32;
            of_rows.push(*code_of_pair.entry((*left, *right)).or_insert(next_code));
        }
        Codes { of_rows: of_rows.into(), limit: code_of_pair.len() }
    }
}

#[derive(Default)]
struct GroupsBuilder {
    with_rows: bool,
    /// The position among the selected rows of each group's first row.
    first_positions: Vec<u32>,
    sizes: Vec<i64>,
    of_rows: Vec<usize>,
}

impl GroupsBuilder {
    /// Makes each segment a group.
    fn add_segments(&mut self, segment_ends: &[u32]) {
        let mut start = 0;
        for end in segment_ends {
            if self.with_rows {
                self.of_rows.resize(*end as usize, self.sizes.len());
            }
            self.first_positions.push(start);
            self.sizes.push(i64::from(end - start));
            start = *end;
        }
    }

    /// Makes a group of the rows of each segment that have the same code.
    fn add_by_codes(&mut self, segment_ends: &[u32], codes: &Codes) {
        // For each code, the number of groups that there were after its latest group was added, or 0 if it has none.
        // A group of an earlier segment is recognized by its number, so the table never has to be cleared.
        let mut latest_groups = vec![0u32; codes.limit];
        self.of_rows.reserve(if self.with_rows { codes.of_rows.len() } else { 0 });
        let mut start = 0;
        for end in segment_ends {
            let earlier_groups = self.sizes.len() as u32;
            for (position, code) in (start..).zip(&codes.of_rows[start as usize..*end as usize]) {
                let latest = &mut latest_groups[*code as usize];
                if *latest <= earlier_groups {
                    self.first_positions.push(position);
                    self.sizes.push(0);
                    *latest = self.sizes.len() as u32;
                }
                let group = *latest as usize - 1;
                self.sizes[group] += 1;
                if self.with_rows {
                    self.of_rows.push(group);
                }
            }
            start = *end;
        }
    }
}
