//! A block's rows in the order in which they are stored.

use std::sync::Arc;

use bytes::Bytes;

use super::string_pages;
use crate::parse::{Column, Row, Rows, Text};
use crate::runtime::simd::prefetch;

/// A few milliseconds of work.
const PAGES_A_RUN: usize = 4;

pub(super) struct Sorted {
    text: Bytes,
    rows: Rows,
    order: Vec<u32>,
}

impl Sorted {
    /// Also gives the payloads, in runs that can be encoded apart.
    pub fn new(text: Bytes, rows: Rows) -> (Arc<Sorted>, Vec<Vec<Text>>) {
        let mut keys: Vec<_> = rows.rows.iter().zip(0..).map(|(row, at)| (row.order[0], row.order[1] | at)).collect();
        keys.sort_unstable();
        let order: Vec<u32> = keys.into_iter().map(|(_, at)| at as u32).collect();
        let payloads = order.iter().map(|at| rows.rows[*at as usize].text(Column::Payload));
        let runs = string_pages::split(payloads, PAGES_A_RUN);
        (Arc::new(Sorted { text, rows, order }), runs)
    }

    pub fn len(&self) -> usize {
        self.order.len()
    }

    pub fn buffers(&self) -> [&[u8]; 2] {
        [&self.text, &self.rows.made]
    }

    /// They lie all over the block, and waiting for each would take longer than copying it. So the rows to come, and
    /// their strings but the payload, are asked for early.
    pub fn rows(&self) -> impl Iterator<Item = &Row> {
        let (buffers, row) = (self.buffers(), |at: usize| Some(&self.rows.rows[*self.order.get(at)? as usize]));
        (0..).map_while(move |at| {
            if let Some(far) = row(at + 16) {
                (0..size_of::<Row>() + 63).step_by(64).for_each(|byte| prefetch(far, byte));
            }
            let near = row(at + 6).map_or(&[][..], |near| &near.texts[..Column::Payload as usize]);
            for (buffer, range) in near.iter().filter_map(|text| text.place()) {
                prefetch(buffers[buffer], range.start);
                prefetch(buffers[buffer], range.start + 63);
            }
            row(at)
        })
    }
}
