"""The engines that answer the benchmark's questions: a ghlake server, and ClickHouse and DuckDB in this process.

Each peer loads the rows into its own storage format, sorted by type, repository and time, as ghlake's index is.
"""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from .repeated_hours import FLAT_COLUMNS

if TYPE_CHECKING:
    import pyarrow

SORT_ORDER = "event_type, repo_name, created_at"


@dataclasses.dataclass(frozen=True)
class Engine:
    """A connection to an engine that has the table or view `activity`."""

    run_sql: Callable[[str], pyarrow.Table]
    #: The name of the function that turns a list into rows.
    unnest: str = "unnest"

    def ask(self, question: str, names: dict[str, str]) -> list[list[str]]:
        """Return the rows of the answer. The values are text, because the engines' types of numbers differ."""
        table = self.run_sql(question.format(unnest=self.unnest, **names))
        return [[str(value) for value in row.values()] for row in table.to_pylist()]


@contextlib.contextmanager
def connect_to_ghlake(url: str) -> Iterator[Engine]:
    """Connect to a ghlake server with the ADBC driver for Flight SQL."""
    import pyarrow
    from adbc_driver_flightsql import dbapi

    with dbapi.connect(url.replace("http://", "grpc://"), autocommit=True) as connection:

        def run_sql(sql: str) -> pyarrow.Table:
            # `cursor.execute` would prepare the statement first, which the peers do not have to do.
            with connection.cursor() as cursor:
                statement = cursor.adbc_statement
                statement.set_sql_query(sql)
                return pyarrow.RecordBatchReader.from_stream(statement.execute_query()[0]).read_all()

        yield Engine(run_sql)


@contextlib.contextmanager
def load_duckdb(flat_folder: Path, database: Path) -> Iterator[Engine]:
    """Load the Parquet files of `flat_folder` into a new DuckDB database."""
    import duckdb

    with duckdb.connect(database) as connection:
        connection.read_parquet(f"{flat_folder}/*.parquet").order(SORT_ORDER).create("activity")
        connection.execute("CHECKPOINT")
        yield Engine(lambda sql: connection.sql(sql).to_arrow_table())


@contextlib.contextmanager
def load_clickhouse(flat_folder: Path, database: Path) -> Iterator[Engine]:
    """Load the Parquet files of `flat_folder` into a new MergeTree table that has a single part."""
    import pyarrow
    from chdb.session import Session

    definitions = ", ".join(f"{name} {kind}" for name, kind in FLAT_COLUMNS.items())
    with contextlib.closing(Session(str(database))) as session:
        for statement in [
            # This cache remembers which rows matched a filter, so it would measure repetition and not the question.
            "SET use_query_condition_cache = 0",
            f"CREATE TABLE activity ({definitions}) ENGINE = MergeTree ORDER BY ({SORT_ORDER})",
            f"INSERT INTO activity SELECT {', '.join(FLAT_COLUMNS)} FROM file('{flat_folder}/*.parquet')",
            "OPTIMIZE TABLE activity FINAL",
        ]:
            session.query(statement)

        def run_sql(sql: str) -> pyarrow.Table:
            return pyarrow.ipc.open_stream(session.query(sql, "ArrowStream").bytes()).read_all()

        yield Engine(run_sql, unnest="arrayJoin")
