//! The SQL function `push_commits(payload)`, which lists the commits of a push event.
//!
//! A payload has them either as objects in `commits` or, in the early years, as arrays in `shas`.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BooleanArray, Int64Array, ListArray, StringViewArray, StructArray};
use arrow::buffer::OffsetBuffer;
use arrow::datatypes::{DataType, Field, FieldRef, Fields};
use datafusion::error::Result;
use datafusion::logical_expr::{ColumnarValue, ScalarUDF, Volatility, create_udf};
use serde::Deserialize;
use serde_json::Value;

/// A field of the function's result, and where a payload has its value.
struct CommitField {
    name: &'static str,
    /// The keys that lead to it in an entry of `commits`.
    keys: &'static [&'static str],
    /// Its position in an entry of `shas`.
    index: usize,
}

const STRING_FIELDS: [CommitField; 4] = [
    CommitField { name: "sha", keys: &["sha"], index: 0 },
    CommitField { name: "author_email", keys: &["author", "email"], index: 1 },
    CommitField { name: "message", keys: &["message"], index: 2 },
    CommitField { name: "author_name", keys: &["author", "name"], index: 3 },
];
const IS_DISTINCT: CommitField = CommitField { name: "is_distinct", keys: &["distinct"], index: 4 };

impl CommitField {
    /// Its value in `commit`, which is JSON's null if it is missing.
    fn value_in<'a>(&self, commit: &'a Value) -> &'a Value {
        match commit {
            Value::Array(_) => &commit[self.index],
            _ => self.keys.iter().fold(commit, |parent, key| &parent[key]),
        }
    }
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct PushPayload {
    commits: Value,
    shas: Value,
}

pub(super) fn push_commits_udf() -> ScalarUDF {
    let return_type = commit_list_type();
    create_udf("push_commits", vec![DataType::Utf8View], return_type, Volatility::Immutable, Arc::new(push_commits))
}

pub(super) fn commit_list_type() -> DataType {
    DataType::List(list_item())
}

fn commit_fields() -> Fields {
    let mut fields = STRING_FIELDS.map(|field| Field::new(field.name, DataType::Utf8View, true)).to_vec();
    fields.push(Field::new(IS_DISTINCT.name, DataType::Boolean, true));
    fields.push(Field::new("position", DataType::Int64, true));
    fields.into()
}

fn list_item() -> FieldRef {
    Field::new_list_field(DataType::Struct(commit_fields()), true).into()
}

fn push_commits(arguments: &[ColumnarValue]) -> Result<ColumnarValue> {
    let arguments = ColumnarValue::values_to_arrays(arguments)?;
    let pushes: Vec<Vec<Value>> = arguments[0].as_string_view().iter().map(commits_in).collect();
    Ok(ColumnarValue::Array(commit_lists(&pushes)?))
}

/// One list of commits for each of `pushes`, which holds the entries of a payload's `commits` or `shas`.
pub(super) fn commit_lists(pushes: &[Vec<Value>]) -> Result<ArrayRef> {
    let commits = || pushes.iter().flatten();

    let mut columns: Vec<ArrayRef> = Vec::new();
    for field in &STRING_FIELDS {
        columns.push(Arc::new(commits().map(|commit| field.value_in(commit).as_str()).collect::<StringViewArray>()));
    }
    columns.push(Arc::new(commits().map(|commit| IS_DISTINCT.value_in(commit).as_bool()).collect::<BooleanArray>()));
    let positions = pushes.iter().flat_map(|push| 0..push.len() as i64);
    columns.push(Arc::new(Int64Array::from_iter_values(positions)));

    let values = Arc::new(StructArray::try_new(commit_fields(), columns, None)?);
    let offsets = OffsetBuffer::from_lengths(pushes.iter().map(Vec::len));
    Ok(Arc::new(ListArray::try_new(list_item(), offsets, values, None)?))
}

/// A payload that is null or has another shape has no commits.
fn commits_in(payload: Option<&str>) -> Vec<Value> {
    match payload.and_then(|json| serde_json::from_str(json).ok()).unwrap_or_default() {
        PushPayload { commits: Value::Array(commits), .. } if !commits.is_empty() => commits,
        PushPayload { shas: Value::Array(commits), .. } => commits,
        _ => Vec::new(),
    }
}
