//! Encodes made-up events, and reads the file back with the Parquet crate.

use std::sync::Arc;

use arrow::array::{AsArray, RecordBatch};
use bytes::Bytes;
use ghlake_proto::v1::Options;
use parquet::arrow::arrow_reader::{ArrowReaderOptions, ParquetRecordBatchReaderBuilder};
use parquet::file::metadata::{PageIndexPolicy, ParquetMetaData};
use parquet::file::page_index::column_index::ColumnIndexMetaData;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use serde_json::json;

use crate::encode::file::start_file;
use crate::encode::string_pages::PAGE_ROWS;
use crate::parse::frame::{FramerState, parse_block};
use crate::runtime::thread_pool::ThreadPool;

/// The first 16 bytes of these names are often equal, and some of the names need escapes in JSON.
fn random_name(random: &mut StdRng) -> String {
    let prefix = ["", "sixteen-bytes-of", "éééééééé", "\"", "a\0"].choose(random).unwrap();
    format!("{prefix}{}", &random.random::<u64>().to_string()[..random.random_range(0..4)])
}

fn random_events(count: usize) -> Vec<u8> {
    let random = &mut StdRng::seed_from_u64(0);
    let mut text = Vec::new();
    for id in 0..count {
        let event_type = ["WatchEvent", "ForkEvent", "PushEvent"][id % 3];
        let event = json!({
            "id": id, "type": event_type, "created_at": "2016-01-01T00:00:00Z",
            "actor": {"login": random_name(random)}, "repo": {"name": random_name(random)},
        });
        serde_json::to_writer(&mut text, &event).unwrap();
    }
    text
}

async fn to_parquet(text: Vec<u8>) -> Bytes {
    let rows = parse_block(&text, 0, true, FramerState::default(), &(&Options::default()).into()).unwrap().rows;
    let (encoder, mut assembler) = start_file(1).unwrap();
    let row_group = Arc::new(encoder).encode(text.into(), rows, &ThreadPool::new(2)).await.unwrap();
    let body = assembler.append(row_group).unwrap();
    let (footer, _) = assembler.finish().unwrap();
    [body, footer].concat().into()
}

fn strings_of(batch: &RecordBatch, path: &str) -> Vec<String> {
    let column = match path.split_once('.') {
        Some((parent, field)) => &batch[parent].as_struct()[field],
        None => &batch[path],
    };
    column.as_string::<i32>().iter().map(|value| value.unwrap().into()).collect()
}

/// The minimum and the maximum that the column index has for a page.
fn indexed_bounds<'a>(metadata: &'a ParquetMetaData, path: &str, page: usize) -> [Option<&'a [u8]>; 2] {
    let columns = metadata.row_group(0).columns();
    let leaf = columns.iter().position(|column| column.column_path().string() == path).unwrap();
    let ColumnIndexMetaData::BYTE_ARRAY(index) = &metadata.column_index().unwrap()[0][leaf] else {
        panic!("{path} has no column index of strings")
    };
    [index.min_value(page), index.max_value(page)]
}

#[tokio::test]
async fn rows_are_in_order_and_each_page_has_its_exact_bounds() {
    let row_count = 2 * PAGE_ROWS + 9;
    let file = to_parquet(random_events(row_count)).await;

    let options = ArrowReaderOptions::new().with_page_index_policy(PageIndexPolicy::Required);
    let reader = ParquetRecordBatchReaderBuilder::try_new_with_options(file, options).unwrap();
    let metadata = reader.metadata().clone();
    let mut sort_keys = Vec::new();
    for (page, batch) in reader.with_batch_size(PAGE_ROWS).build().unwrap().enumerate() {
        let batch = batch.unwrap();
        for path in ["type", "actor.login", "repo.name"] {
            let values = strings_of(&batch, path);
            let exact = [values.iter().min(), values.iter().max()].map(|bound| bound.map(String::as_bytes));
            assert_eq!(indexed_bounds(&metadata, path, page), exact, "page {page} of {path}");
        }
        for (event_type, name) in strings_of(&batch, "type").into_iter().zip(strings_of(&batch, "repo.name")) {
            // The sort key pads names with zeros, so it cannot tell trailing ones from the end of the name.
            sort_keys.push((event_type, name.trim_end_matches('\0').to_owned()));
        }
    }
    assert_eq!(sort_keys.len(), row_count);
    assert!(sort_keys.is_sorted());
}
