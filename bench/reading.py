"""The benchmarks of reading: SQL queries against DuckDB, and a Flight scan against pyarrow."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING

from . import schema
from .inputs import Settings, link_hours
from .measure import compare, measure_call, print_table, temporary_folder
from .programs import ingest, start_server
from .queries import WITH_PAYLOAD, WITHOUT_PAYLOAD

if TYPE_CHECKING:
    import duckdb
    import pyarrow.dataset

    import ghlake

# DuckDB is spared the work of parsing these parts of the gzip files, which no query uses.
QUERIED_SCHEMA = schema.events_without(
    columns=("id", "public"), fields=("display_login", "gravatar_id", "url", "avatar_url")
)


def queries(settings: Settings) -> None:
    """run SQL on a ghlake server, and with DuckDB on the same Parquet files and on the gzip files"""
    import duckdb

    import ghlake

    with temporary_folder() as folder:
        hours = link_hours(settings.files, folder / "hours", repeat=4)
        lake = folder / "lake"
        ingest(hours, lake)

        duckdb_on_parquet = duckdb.connect()
        duckdb_on_parquet.read_parquet(f"{lake}/events/*/*/*.parquet").create_view("events")
        duckdb_on_gzip = duckdb.connect()
        duckdb_on_gzip.read_json(
            f"{hours.folder}/*.gz", format="newline_delimited", columns=schema.to_duckdb(QUERIED_SCHEMA)
        ).create_view("events")

        header = [
            f"query on {len(hours.files)} hours",
            "ghlake, ms",
            "DuckDB on Parquet, ms",
            "DuckDB on gzip, ms",
            "ghlake / DuckDB on Parquet",
            "DuckDB on gzip / ghlake",
        ]
        with start_server(lake) as server:
            reader = ghlake.connect(server.url)
            rows = (
                _measure_query(name, sql, reader, duckdb_on_parquet, duckdb_on_gzip, settings.rounds)
                for name, sql in (WITHOUT_PAYLOAD | WITH_PAYLOAD).items()
            )
            print_table(header, rows)


def _measure_query(
    name: str,
    sql: str,
    reader: ghlake.Reader,
    duckdb_on_parquet: duckdb.DuckDBPyConnection,
    duckdb_on_gzip: duckdb.DuckDBPyConnection,
    rounds: int,
) -> list[object]:
    """Measure one query, check that ghlake and DuckDB give the same answer, and return the row of the table."""

    def ask_ghlake() -> list[tuple[object, ...]]:
        return [tuple(row.values()) for row in reader.sql(sql).to_table().to_pylist()]

    candidates = {
        "ghlake": lambda: measure_call(ask_ghlake),
        "parquet": lambda: measure_call(lambda: duckdb_on_parquet.sql(sql).fetchall()),
    }
    results = compare(candidates, rounds)
    on_server = results["ghlake"]
    on_parquet = results["parquet"]
    # Reading the gzip files is slow, so it is measured only once.
    on_gzip = measure_call(lambda: duckdb_on_gzip.sql(sql).fetchall())
    if on_server.output != on_parquet.output:
        raise SystemExit(f"the answers to {name!r} differ:\n{on_server.output}\n{on_parquet.output}")
    milliseconds = [round(result.seconds * 1000) for result in (on_server, on_parquet, on_gzip)]
    return [name, *milliseconds, on_server.seconds / on_parquet.seconds, round(on_gzip.seconds / on_server.seconds)]


def scan(settings: Settings) -> None:
    """read every column over Flight, and with pyarrow directly from the files"""
    with temporary_folder() as folder:
        print_table(
            ["hours", "Flight, seconds", "pyarrow, seconds", "Flight / pyarrow", "server's peak MB"],
            (_measure_scan(settings, repeat, folder / str(repeat)) for repeat in (1, 10)),
        )


def _measure_scan(settings: Settings, repeat: int, folder: Path) -> list[object]:
    """Measure a scan of a lake that has the input `repeat` times, and return the row of the table."""
    import pyarrow.dataset

    import ghlake

    folder.mkdir()
    hours = link_hours(settings.files, folder / "hours", repeat)
    lake = folder / "lake"
    ingest(hours, lake)
    dataset = pyarrow.dataset.dataset(lake / "events", partitioning="hive")

    with start_server(lake) as server, ThreadPoolExecutor(2) as pool:
        reader = ghlake.connect(server.url)
        candidates = {
            "flight": lambda: measure_call(lambda: sum(pool.map(_count_rows, reader.scan().shards(2)))),
            "pyarrow": lambda: measure_call(lambda: _count_rows(dataset)),
        }
        results = compare(candidates, settings.rounds)
        server_peak_mb = server.peak_mb

    flight = results["flight"]
    direct = results["pyarrow"]
    if flight.output != direct.output:
        raise SystemExit(f"Flight returned {flight.output} rows, but the files have {direct.output}")
    return [len(hours.files), flight.seconds, direct.seconds, flight.seconds / direct.seconds, round(server_peak_mb)]


def _count_rows(source: ghlake.Rows | pyarrow.dataset.Dataset) -> int:
    """Read every batch, and return the number of rows."""
    return sum(batch.num_rows for batch in source.to_batches())
