//! A table's `metaData` action: its identity, columns and properties.

use std::collections::BTreeMap;

use arrow::datatypes::SchemaRef;

#[derive(Clone, Debug, PartialEq)]
pub struct Metadata {
    /// Tells this table from an earlier or later one of the same name.
    pub id: String,
    /// Every column, including the partition columns.
    pub schema: SchemaRef,
    pub partition_columns: Vec<String>,
    pub properties: BTreeMap<String, String>,
}

impl Metadata {
    /// The metadata of a table that does not exist yet, with a new id and no properties.
    pub fn new(schema: SchemaRef, partition_columns: Vec<String>) -> Metadata {
        Metadata { id: uuid::Uuid::new_v4().to_string(), schema, partition_columns, properties: BTreeMap::new() }
    }

    /// The value of a table property.
    pub fn property(&self, name: &str) -> Option<&str> {
        self.properties.get(name).map(String::as_str)
    }
}
