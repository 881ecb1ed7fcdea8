//! Sorts encoded keys.

use arrow::row::Rows;

/// How many bytes of a key are sorted as part of an integer. The integer's other four bytes are the row's position.
const PREFIX_BYTES: usize = 12;
/// Fewer rows than this are not worth a thread.
const MIN_ROWS_PER_THREAD: usize = 50_000;

/// The positions of all `keys`, in the order of the keys. Equal keys keep their order.
pub(super) fn sorted_positions(keys: &Rows, threads: usize) -> Vec<u32> {
    sort(keys, threads, |equal, positions| positions.extend(equal.iter().map(|entry| *entry as u32)))
}

/// The position of the last row with each key, in the order of the keys.
pub fn last_of_each_key(keys: &Rows, threads: usize) -> Vec<u32> {
    sort(keys, threads, |equal, positions| positions.extend(equal.last().map(|entry| *entry as u32)))
}

/// How many of `keys`, which are sorted, come before the first one for which `is_before` is false.
pub fn partition_point(keys: &Rows, is_before: impl Fn(&[u8]) -> bool) -> usize {
    let (mut low, mut high) = (0, keys.num_rows());
    while low < high {
        let middle = low.midpoint(high);
        if is_before(keys.row(middle).data()) { low = middle + 1 } else { high = middle }
    }
    low
}

/// Calls `collect` with the entries of each distinct key, in order.
fn sort(keys: &Rows, threads: usize, collect: impl Fn(&[u128], &mut Vec<u32>)) -> Vec<u32> {
    let shared_bytes = shared_prefix_length(keys);
    let mut longest = 0;
    let mut entries = Vec::with_capacity(keys.num_rows());
    for (position, key) in keys.iter().enumerate() {
        let rest = &key.data()[shared_bytes..];
        longest = longest.max(rest.len());
        let mut bytes = [0; 16];
        let length = rest.len().min(PREFIX_BYTES);
        bytes[..length].copy_from_slice(&rest[..length]);
        entries.push(u128::from_be_bytes(bytes) | position as u128);
    }
    sort_in_parallel(&mut entries, threads);

    let key_of = |entry: &u128| keys.row(*entry as u32 as usize);
    let mut positions = Vec::with_capacity(entries.len());
    for same_prefix in entries.chunk_by_mut(|left, right| left >> 32 == right >> 32) {
        // No encoded key is the start of another, so keys that fit into the prefix are equal if their prefixes are.
        if same_prefix.len() == 1 || longest <= PREFIX_BYTES {
            collect(same_prefix, &mut positions);
            continue;
        }
        same_prefix.sort_by(|left, right| key_of(left).cmp(&key_of(right)));
        same_prefix
            .chunk_by(|left, right| key_of(left) == key_of(right))
            .for_each(|equal| collect(equal, &mut positions));
    }
    positions
}

fn shared_prefix_length(keys: &Rows) -> usize {
    let Some(first) = keys.iter().next() else { return 0 };
    let mut shared = first.data();
    for key in keys {
        shared = &shared[..shared.iter().zip(key.data()).take_while(|(left, right)| left == right).count()];
    }
    shared.len()
}

fn sort_in_parallel(entries: &mut [u128], threads: usize) {
    if threads < 2 || entries.len() < 2 * MIN_ROWS_PER_THREAD || entries.is_sorted() {
        return entries.sort_unstable();
    }
    let (lower, _, upper) = entries.select_nth_unstable(entries.len() / 2);
    std::thread::scope(|scope| {
        scope.spawn(|| sort_in_parallel(lower, threads / 2));
        sort_in_parallel(upper, threads - threads / 2);
    });
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;
    use std::sync::Arc;

    use arrow::array::StringArray;
    use arrow::datatypes::DataType;
    use arrow::row::{RowConverter, SortField};

    use super::*;

    #[test]
    fn keys_of_any_length_are_sorted_and_the_last_of_each_is_kept() {
        for (count, padding) in [(0, 0), (1, 0), (120_000, 0), (500, 7), (500, 40)] {
            let key = |row: usize| format!("{}{}{}", row % 3, "x".repeat(padding), row * 7919 % (count / 2 + 1));
            let texts: Vec<String> = (0..count).map(key).collect();
            let converter = RowConverter::new(vec![SortField::new(DataType::Utf8)]).unwrap();
            let keys = converter.convert_columns(&[Arc::new(StringArray::from(texts.clone()))]).unwrap();

            let last: BTreeMap<&String, u32> = texts.iter().zip(0..).collect();
            assert_eq!(last_of_each_key(&keys, 2), last.into_values().collect::<Vec<_>>());
            let mut all: Vec<u32> = (0..count as u32).collect();
            all.sort_by_key(|position| &texts[*position as usize]);
            assert_eq!(sorted_positions(&keys, 2), all);
        }
    }
}
