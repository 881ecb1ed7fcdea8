//! Delta's per-file statistics, by which readers skip files.

use chrono::{DateTime, SecondsFormat};
use parquet::file::metadata::ParquetMetaData;
use parquet::file::statistics::Statistics;
use serde::Deserialize;
use serde_json::{Map, Value, json};

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Time,
    Integer,
    Text,
}

/// The columns that have statistics in the log. Every load of the table reads them, so they are few.
const COLUMNS: [(&str, Kind); 8] = [
    ("created_at", Kind::Time),
    ("id", Kind::Text),
    ("type", Kind::Text),
    ("actor.id", Kind::Integer),
    ("actor.login", Kind::Text),
    ("repo.id", Kind::Integer),
    ("repo.name", Kind::Text),
    ("seq", Kind::Integer),
];

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Bound<'a> {
    Number(i64),
    Text(&'a str),
}

/// The statistics of an events file, from its footer. Parquet has cut long strings there, and raised
/// a cut maximum so that it still is one.
pub fn of_file(footer: &ParquetMetaData) -> String {
    let mut stats =
        json!({"numRecords": footer.file_metadata().num_rows(), "minValues": {}, "maxValues": {}, "nullCount": {}});
    let leaves = footer.file_metadata().schema_descr().columns();
    for (name, kind) in COLUMNS {
        let Some(leaf) = leaves.iter().position(|leaf| leaf.path().string() == name) else { continue };
        let chunks: Option<Vec<&Statistics>> =
            footer.row_groups().iter().map(|group| group.column(leaf).statistics()).collect();
        let Some(chunks) = chunks else { continue };
        let mut set = |section: &str, value: Option<Value>| {
            if let Some(value) = value {
                *name.split('.').fold(&mut stats[section], |parent, key| &mut parent[key]) = value;
            }
        };
        set("nullCount", chunks.iter().map(|chunk| chunk.null_count_opt()).sum::<Option<u64>>().map(Value::from));
        let (lows, highs): (Vec<_>, Vec<_>) = chunks.iter().filter_map(|chunk| bounds(chunk)).unzip();
        set("minValues", lows.into_iter().min().and_then(|low| spell(low, kind, 0)));
        set("maxValues", highs.into_iter().max().and_then(|high| spell(high, kind, 999)));
    }
    stats.to_string()
}

/// `None` if the chunk holds only nulls.
fn bounds(chunk: &Statistics) -> Option<(Bound<'_>, Bound<'_>)> {
    match chunk {
        Statistics::Int64(numbers) => Some((Bound::Number(*numbers.min_opt()?), Bound::Number(*numbers.max_opt()?))),
        Statistics::ByteArray(texts) => {
            Some((Bound::Text(texts.min_opt()?.as_utf8().ok()?), Bound::Text(texts.max_opt()?.as_utf8().ok()?)))
        }
        _ => None,
    }
}

/// The log has times in milliseconds, so `round` microseconds are added before the rest is cut.
fn spell(bound: Bound<'_>, kind: Kind, round: i64) -> Option<Value> {
    Some(match bound {
        Bound::Number(micros) if kind == Kind::Time => {
            DateTime::from_timestamp_micros(micros + round)?.to_rfc3339_opts(SecondsFormat::Millis, true).into()
        }
        Bound::Number(number) => number.into(),
        Bound::Text(text) => text.into(),
    })
}

/// The statistics of a file as the log has them.
#[derive(Debug, Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct FileStats {
    pub num_records: Option<u64>,
    pub min_values: Map<String, Value>,
    pub max_values: Map<String, Value>,
    pub null_count: Map<String, Value>,
}

/// The number of rows that `stats` states.
pub fn rows(stats: &str) -> Option<u64> {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Rows {
        num_records: u64,
    }
    serde_json::from_str::<Rows>(stats).ok().map(|rows| rows.num_records)
}

/// Whether `stats` has the shape that [`of_file`] gives. Readers parse the statistics of many files
/// together, and one of another shape makes them drop all of them.
pub fn is_well_formed(stats: &str) -> bool {
    fn fits(prefix: &str, values: &Map<String, Value>, fit: fn(Kind, &Value) -> bool) -> bool {
        values.iter().all(|(key, value)| {
            let kind = COLUMNS.iter().find(|(name, _)| name.strip_prefix(prefix) == Some(key));
            match (kind, value) {
                (Some((_, kind)), value) => fit(*kind, value),
                (None, Value::Object(fields)) if prefix.is_empty() && (key == "actor" || key == "repo") => {
                    fits(&format!("{key}."), fields, fit)
                }
                (None, _) => false,
            }
        })
    }
    let bound = |kind, value: &Value| match kind {
        Kind::Time => value.as_str().is_some_and(|time| DateTime::parse_from_rfc3339(time).is_ok()),
        Kind::Integer => value.is_i64(),
        Kind::Text => value.is_string(),
    };
    serde_json::from_str::<FileStats>(stats).is_ok_and(|stats| {
        stats.num_records.is_some()
            && fits("", &stats.min_values, bound)
            && fits("", &stats.max_values, bound)
            && fits("", &stats.null_count, |_, count| count.is_u64())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn statistics_of_another_shape_are_refused() {
        assert!(is_well_formed(r#"{"numRecords":0}"#));
        assert!(is_well_formed(r#"{"numRecords":2,"minValues":{"repo":{"id":1}},"nullCount":{"repo":{"id":0}}}"#));
        for stats in [
            "",
            r#"{"minValues":{}}"#,
            r#"{"numRecords":2,"nullCount":{"repo":0}}"#,
            r#"{"numRecords":2,"nullCount":{"id":{"id":0}}}"#,
            r#"{"numRecords":2,"maxValues":{"created_at":"noon"}}"#,
            r#"{"numRecords":2,"maxValues":{"seq":"1"}}"#,
        ] {
            assert!(!is_well_formed(stats), "{stats}");
        }
    }

    #[test]
    fn a_time_is_rounded_away_from_the_rows() {
        assert_eq!(spell(Bound::Number(1_000_001), Kind::Time, 0).unwrap(), "1970-01-01T00:00:01.000Z");
        assert_eq!(spell(Bound::Number(1_000_001), Kind::Time, 999).unwrap(), "1970-01-01T00:00:01.001Z");
        assert_eq!(spell(Bound::Number(1_000_000), Kind::Time, 999).unwrap(), "1970-01-01T00:00:01.000Z");
    }
}
