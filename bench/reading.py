"""Queries beside DuckDB, and a Flight scan beside pyarrow."""

from __future__ import annotations

import functools
from argparse import Namespace
from pathlib import Path

from . import hours as inputs
from .loading import ingest
from .measure import BINARY, Background, in_turn, scratch, table, timed
from .queries import WITH_PAYLOAD, WITHOUT_PAYLOAD

COLUMNS = {
    "type": "VARCHAR",
    "created_at": "TIMESTAMP",
    "actor": "STRUCT(id BIGINT, login VARCHAR)",
    "org": "STRUCT(id BIGINT, login VARCHAR)",
    "repo": "STRUCT(id BIGINT, name VARCHAR)",
    "payload": "JSON",
}


def queries(arguments: Namespace) -> None:
    """SQL through a server, beside DuckDB on the same Parquet files and on the gzip files"""
    import duckdb

    import ghlake

    with scratch() as work:
        hours = inputs.linked(arguments.files, 4 * len(arguments.files), work / "hours")
        ingest(hours, work / "lake")
        on_parquet, on_gzip = duckdb.connect(), duckdb.connect()
        on_parquet.read_parquet(f"{work}/lake/events/*/*/*.parquet").create_view("events")
        on_gzip.read_json(f"{hours.folder}/*.gz", format="newline_delimited", columns=COLUMNS).create_view("events")
        with Background(BINARY, "serve", "--lake", work / "lake", "--listen", "127.0.0.1:0") as server:
            lake = ghlake.connect(server.url)

            def row(name: str, sql: str) -> tuple[object, ...]:
                rivals = {
                    "ghlake": lambda: timed(
                        lambda: [tuple(it.values()) for it in lake.sql(sql).to_table().to_pylist()]
                    ),
                    "parquet": lambda: timed(lambda: on_parquet.sql(sql).fetchall()),
                }
                own, parquet = in_turn(arguments.rounds, rivals).values()
                gzip = timed(lambda: on_gzip.sql(sql).fetchall())
                if own.output != parquet.output:
                    raise SystemExit(f"the answers to {name!r} differ:\n{own.output}\n{parquet.output}")
                times = [round(it.seconds * 1000) for it in (own, parquet, gzip)]
                return name, *times, own.seconds / parquet.seconds, round(gzip.seconds / own.seconds)

            table(
                f"query on {len(hours.files)} hours | ghlake, ms | DuckDB on Parquet | on gzip"
                " | ghlake / DuckDB on Parquet | DuckDB on gzip / ghlake",
                (row(*query) for query in (WITHOUT_PAYLOAD | WITH_PAYLOAD).items()),
            )


def scan(arguments: Namespace) -> None:
    """every column over Flight, beside pyarrow reading the files itself"""
    with scratch() as work:
        rows = (_scan(arguments, times * len(arguments.files), work / str(times)) for times in (1, 10))
        table("hours | Flight, seconds | pyarrow | Flight / pyarrow | server's peak MB", rows)


def _scan(arguments: Namespace, count: int, work: Path) -> tuple[object, ...]:
    from concurrent.futures import ThreadPoolExecutor

    import pyarrow.dataset

    import ghlake

    def read(rows: ghlake.Rows) -> int:
        return sum(batch.num_rows for batch in rows.to_batches())

    work.mkdir()
    ingest(inputs.linked(arguments.files, count, work / "hours"), work / "lake")
    files = pyarrow.dataset.dataset(work / "lake" / "events", partitioning="hive")
    with (
        Background(BINARY, "serve", "--lake", work / "lake", "--listen", "127.0.0.1:0") as server,
        ThreadPoolExecutor(2) as pool,
    ):
        lake = ghlake.connect(server.url)
        rivals = {
            "flight": functools.partial(timed, lambda: sum(pool.map(read, lake.scan().shards(2)))),
            "files": functools.partial(timed, lambda: sum(batch.num_rows for batch in files.to_batches())),
        }
        flight, direct = in_turn(arguments.rounds, rivals).values()
        if flight.output != direct.output:
            raise SystemExit(f"Flight gave {flight.output} rows, and the files have {direct.output}")
        return count, flight.seconds, direct.seconds, flight.seconds / direct.seconds, round(server.peak_mb)
