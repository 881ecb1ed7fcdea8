//! The columns of the events table.

use std::sync::{Arc, LazyLock};

use arrow::datatypes::{DataType, Field, Fields, Schema, SchemaRef, TimeUnit};

/// The name of the events table, and of its folder in the lake.
pub const EVENTS: &str = "events";
pub const ARCHIVE_DATE: &str = "archive_date";
pub const ARCHIVE_HOUR: &str = "archive_hour";
pub const PARTITION_COLUMNS: [&str; 2] = [ARCHIVE_DATE, ARCHIVE_HOUR];

/// The text fields that follow `id` in each struct column.
pub const ACTOR_TEXTS: [&str; 5] = ["login", "display_login", "gravatar_id", "url", "avatar_url"];
pub const REPO_TEXTS: [&str; 2] = ["name", "url"];
pub const ORG_TEXTS: [&str; 4] = ["login", "gravatar_id", "url", "avatar_url"];

/// The columns of a data file, with `text` as the type of its strings. Partition values are not stored.
pub fn file_fields(text: &DataType) -> Vec<Field> {
    let column = |name: &str, kind: &DataType| Field::new(name, kind.clone(), true);
    let entity = |texts: &[&str]| {
        let id = column("id", &DataType::Int64);
        DataType::Struct(std::iter::once(id).chain(texts.iter().map(|name| column(name, text))).collect::<Fields>())
    };
    vec![
        column("created_at", &DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into()))),
        column("id", text),
        column("type", text),
        column("actor", &entity(&ACTOR_TEXTS)),
        column("repo", &entity(&REPO_TEXTS)),
        column("org", &entity(&ORG_TEXTS)),
        column("public", &DataType::Boolean),
        column("payload", text),
        column("other", text),
        column("seq", &DataType::Int64),
    ]
}

/// The table as readers see it.
pub fn events() -> SchemaRef {
    static SCHEMA: LazyLock<SchemaRef> = LazyLock::new(|| {
        let mut fields = file_fields(&DataType::Utf8);
        fields.push(Field::new(ARCHIVE_DATE, DataType::Date32, true));
        fields.push(Field::new(ARCHIVE_HOUR, DataType::Int32, true));
        Arc::new(Schema::new(fields))
    });
    SCHEMA.clone()
}
