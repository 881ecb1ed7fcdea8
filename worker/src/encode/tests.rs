use arrow::array::AsArray;
use ghlake_proto::v1::Options;
use parquet::arrow::arrow_reader::{ArrowReaderOptions, ParquetRecordBatchReaderBuilder};
use parquet::file::metadata::PageIndexPolicy;
use parquet::file::page_index::column_index::ColumnIndexMetaData;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use serde_json::json;

use super::*;
use crate::parse::{Cursor, Framer};

#[tokio::test]
async fn rows_are_in_order_and_each_page_has_its_exact_bounds() {
    let random = &mut StdRng::seed_from_u64(0);
    let mut text = Vec::new();
    for id in 0..2 * PAGE_ROWS + 9 {
        // Their first 16 bytes often tie, and some need unescaping.
        let mut name = || {
            let start = ["", "sixteen-bytes-of", "éééééééé", "\"", "a\0"].choose(random).unwrap();
            format!("{start}{}", &random.random::<u64>().to_string()[..random.random_range(0..4)])
        };
        let (login, name, kind) = (name(), name(), ["WatchEvent", "ForkEvent", "PushEvent"][id % 3]);
        let event = json!({
            "id": id, "type": kind, "created_at": "2016-01-01T00:00:00Z", "actor": {"login": login}, "repo": {"name": name},
        });
        serde_json::to_writer(&mut text, &event).unwrap();
    }
    let rows = Framer::run(&text, 0, true, Cursor::default(), (&Options::default()).into()).unwrap().rows;
    let (encoder, mut assembler) = new_file(1).unwrap();
    let group = Arc::new(encoder).encode(text.into(), rows, &Threads::new(2)).await.unwrap();
    let group = assembler.append(group).unwrap();
    let file = Bytes::from([group, assembler.finish().unwrap().0].concat());

    let options = ArrowReaderOptions::new().with_page_index_policy(PageIndexPolicy::Required);
    let reader = ParquetRecordBatchReaderBuilder::try_new_with_options(file, options).unwrap();
    let (metadata, mut keys) = (reader.metadata().clone(), Vec::new());
    for (page, batch) in reader.with_batch_size(PAGE_ROWS).build().unwrap().map(Result::unwrap).enumerate() {
        let [kinds, _, names] = ["type", "actor.login", "repo.name"].map(|path| {
            let column = match path.split_once('.') {
                Some((entity, field)) => &batch[entity].as_struct()[field],
                None => &batch[path],
            };
            let values: Vec<String> = column.as_string::<i32>().iter().map(|it| it.unwrap().into()).collect();
            let leaf = metadata.row_group(0).columns().iter().position(|it| it.column_path().string() == path).unwrap();
            let ColumnIndexMetaData::BYTE_ARRAY(index) = &metadata.column_index().unwrap()[0][leaf] else { panic!() };
            let exact = [values.iter().min(), values.iter().max()].map(|it| it.map(String::as_bytes));
            assert_eq!([index.min_value(page), index.max_value(page)], exact, "page {page} of {path}");
            values
        });
        keys.extend(kinds.into_iter().zip(names));
    }
    keys.iter_mut().for_each(|(_, name)| name.truncate(name.trim_end_matches('\0').len()));
    assert!(keys.len() == 2 * PAGE_ROWS + 9 && keys.is_sorted());
}
