"""The schema with which other engines read the archive's JSON, and its translation to each engine's types.

It describes events from 2015 or later. Given a schema, an engine does not have to infer one, and it keeps the payload
as JSON text, as ghlake does.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any


@dataclasses.dataclass(frozen=True)
class Scalar:
    """A scalar type, by its name in each engine."""

    duckdb: str
    clickhouse: str
    polars: str
    arrow: str


Struct = Mapping[str, Scalar]
Schema = Mapping[str, Scalar | Struct]

# Only ClickHouse distinguishes the types that can be null. Polars and Ray Data keep the timestamp as text.
BOOLEAN = Scalar(duckdb="BOOLEAN", clickhouse="Bool", polars="Boolean", arrow="bool")
JSON_TEXT = Scalar(duckdb="JSON", clickhouse="String", polars="String", arrow="string")
NULLABLE_INTEGER = Scalar(duckdb="BIGINT", clickhouse="Nullable(Int64)", polars="Int64", arrow="int64")
NULLABLE_STRING = Scalar(duckdb="VARCHAR", clickhouse="Nullable(String)", polars="String", arrow="string")
STRING = Scalar(duckdb="VARCHAR", clickhouse="String", polars="String", arrow="string")
TIMESTAMP = Scalar(duckdb="TIMESTAMP", clickhouse="DateTime", polars="String", arrow="string")

ACCOUNT: Struct = {
    "id": NULLABLE_INTEGER,
    "login": NULLABLE_STRING,
    "display_login": NULLABLE_STRING,
    "gravatar_id": NULLABLE_STRING,
    "url": NULLABLE_STRING,
    "avatar_url": NULLABLE_STRING,
}

EVENTS: Schema = {
    "id": STRING,
    "type": STRING,
    "actor": ACCOUNT,
    "org": ACCOUNT,
    "repo": {"id": NULLABLE_INTEGER, "name": STRING, "url": STRING},
    "payload": JSON_TEXT,
    "public": BOOLEAN,
    "created_at": TIMESTAMP,
}


def events_without(*, columns: tuple[str, ...] = (), fields: tuple[str, ...] = ()) -> Schema:
    """Return `EVENTS` without the named top-level `columns`, and without the named `fields` of its structs."""
    schema: dict[str, Scalar | Struct] = {}
    for name, column in EVENTS.items():
        if name in columns:
            continue
        if isinstance(column, Scalar):
            schema[name] = column
        else:
            schema[name] = {field: scalar for field, scalar in column.items() if field not in fields}
    return schema


def to_duckdb(schema: Schema) -> dict[str, str]:
    """Return the schema as the `columns` argument of DuckDB's `read_json`."""
    columns = {}
    for name, column in schema.items():
        if isinstance(column, Scalar):
            columns[name] = column.duckdb
        else:
            fields = ", ".join(f"{field} {scalar.duckdb}" for field, scalar in column.items())
            columns[name] = f"STRUCT({fields})"
    return columns


def to_clickhouse(schema: Schema) -> str:
    """Return the schema as the `structure` argument of ClickHouse's `file` function."""
    columns = []
    for name, column in schema.items():
        column_type = column.clickhouse if isinstance(column, Scalar) else f"Tuple({to_clickhouse(column)})"
        columns.append(f"{name} {column_type}")
    return ", ".join(columns)


def to_polars(schema: Schema) -> dict[str, Any]:
    """Return the schema as a dictionary of Polars data types."""
    import polars

    columns = {}
    for name, column in schema.items():
        if isinstance(column, Scalar):
            columns[name] = getattr(polars, column.polars)
        else:
            columns[name] = polars.Struct(to_polars(column))
    return columns


def to_arrow(schema: Schema) -> Any:
    """Return the schema as a `pyarrow.Schema`."""
    import pyarrow as pa

    fields = []
    for name, column in schema.items():
        column_type = pa.type_for_alias(column.arrow) if isinstance(column, Scalar) else pa.struct(to_arrow(column))
        fields.append(pa.field(name, column_type))
    return pa.schema(fields)
