//! `push_commits(payload)`: a push's commits as a list, whether the payload has them in `commits` or `shas`.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BooleanArray, Int64Array, ListArray, StringViewArray, StructArray};
use arrow::buffer::OffsetBuffer;
use arrow::datatypes::{DataType, Field, Fields};
use datafusion::error::Result;
use datafusion::logical_expr::{ColumnarValue, ScalarUDF, Volatility, create_udf};
use serde::Deserialize;
use serde_json::Value;

/// Where a field is in an entry of `commits`, and in an entry of `shas`.
const TEXTS: [(&str, &[&str], usize); 4] = [
    ("sha", &["sha"], 0),
    ("author_email", &["author", "email"], 1),
    ("message", &["message"], 2),
    ("author_name", &["author", "name"], 3),
];

#[derive(Default, Deserialize)]
#[serde(default)]
struct Push {
    commits: Value,
    shas: Value,
}

fn fields() -> Fields {
    let texts = TEXTS.map(|(name, ..)| (name, DataType::Utf8View));
    let all = texts.into_iter().chain([("is_distinct", DataType::Boolean), ("position", DataType::Int64)]);
    all.map(|(name, kind)| Field::new(name, kind, true)).collect()
}

fn item() -> Arc<Field> {
    Field::new_list_field(DataType::Struct(fields()), true).into()
}

pub(super) fn function() -> ScalarUDF {
    create_udf(
        "push_commits",
        vec![DataType::Utf8View],
        DataType::List(item()),
        Volatility::Immutable,
        Arc::new(push_commits),
    )
}

fn push_commits(arguments: &[ColumnarValue]) -> Result<ColumnarValue> {
    let payloads = ColumnarValue::values_to_arrays(arguments)?;
    let list = |payload: Option<&str>| match payload.and_then(|it| serde_json::from_str(it).ok()).unwrap_or_default() {
        Push { commits: Value::Array(commits), .. } if !commits.is_empty() => commits,
        Push { shas: Value::Array(commits), .. } => commits,
        _ => Vec::new(),
    };
    let pushes: Vec<Vec<Value>> = payloads[0].as_string_view().iter().map(list).collect();

    let column = |path: &'static [&str], index: usize| {
        pushes.iter().flatten().map(move |commit| match commit {
            Value::Array(_) => &commit[index],
            _ => path.iter().fold(commit, |value, key| &value[key]),
        })
    };
    let text = |(_, path, index)| -> ArrayRef {
        Arc::new(column(path, index).map(Value::as_str).collect::<StringViewArray>())
    };
    let mut columns: Vec<ArrayRef> = TEXTS.map(text).into();
    columns.push(Arc::new(column(&["distinct"], 4).map(Value::as_bool).collect::<BooleanArray>()));
    columns.push(Arc::new(Int64Array::from_iter_values(pushes.iter().flat_map(|commits| 0..commits.len() as i64))));

    let commits = Arc::new(StructArray::try_new(fields(), columns, None)?);
    let ends = OffsetBuffer::from_lengths(pushes.iter().map(Vec::len));
    Ok(ColumnarValue::Array(Arc::new(ListArray::try_new(item(), ends, commits, None)?)))
}
