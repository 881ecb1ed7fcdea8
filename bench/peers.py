"""Convert archive files to Parquet with DuckDB, Polars or ClickHouse, and print how many seconds that took.

These are the peers that ghlake is compared with. Each is set up in the fastest way that we have found for it: it uses
all cores, is given the schema, keeps the payload as JSON text, and compresses with zstd at level 1. The time does not
include starting Python or importing the engine.

The peers do less than ghlake. They do not drop duplicates, read the formats from before 2015, repair damaged records
or commit to a table.
"""

from __future__ import annotations

import argparse
import dataclasses
import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Protocol

from . import schema

CORE_COUNT = len(os.sched_getaffinity(0))


@dataclasses.dataclass(frozen=True)
class Conversion:
    """The work that a peer is timed on."""

    #: The absolute paths of the archive files, which are all in one folder.
    files: list[Path]
    output_folder: Path
    #: The only event type to keep, or None for all types.
    only_type: str | None

    def output_for(self, file: Path) -> Path:
        """Return the path of the Parquet file for one archive file."""
        return self.output_folder / f"{file.name}.parquet"

    def where_clause(self) -> str:
        """Return the SQL that applies `only_type`, which is empty if all types are kept."""
        return f"WHERE type = {_sql_string(self.only_type)}" if self.only_type else ""


class Peer(Protocol):
    """An engine. Its constructor imports the library and translates the schema, and is not timed."""

    def convert(self, conversion: Conversion) -> None:
        """Do the work that is timed."""


class DuckDb:
    """DuckDB, with a separate connection for each file, which is faster than one query over all files."""

    def __init__(self) -> None:
        import duckdb

        self._duckdb = duckdb
        self._columns = schema.to_duckdb(schema.EVENTS)

    def convert(self, conversion: Conversion) -> None:
        """Write one Parquet file for each archive file."""
        _for_each_file_in_parallel(self._convert_file, conversion)

    def _convert_file(self, file: Path, conversion: Conversion) -> None:
        # With fewer files than cores, the connections divide the cores among themselves.
        threads = max(1, CORE_COUNT // len(conversion.files))
        events = f"read_json({_sql_string(file)}, format='newline_delimited', columns={self._columns})"
        output = _sql_string(conversion.output_for(file))
        connection = self._duckdb.connect(config={"threads": threads})
        connection.execute(
            f"COPY (FROM {events} {conversion.where_clause()}) TO {output} (COMPRESSION zstd, COMPRESSION_LEVEL 1)"
        )


class Polars:
    """Polars, with a streaming query for each file."""

    def __init__(self) -> None:
        import polars

        self._polars = polars
        self._schema = schema.to_polars(schema.EVENTS)

    def convert(self, conversion: Conversion) -> None:
        """Write one Parquet file for each archive file."""
        _for_each_file_in_parallel(self._convert_file, conversion)

    def _convert_file(self, file: Path, conversion: Conversion) -> None:
        events = self._polars.scan_ndjson(file, schema=self._schema)
        if conversion.only_type:
            events = events.filter(type=conversion.only_type)
        # Polars compresses with zstd by default.
        events.sink_parquet(str(conversion.output_for(file)), compression_level=1)


class ClickHouse:
    """ClickHouse, embedded through chdb, with one query over all files."""

    SETTINGS = (
        "date_time_input_format='best_effort'",
        "output_format_parquet_compression_method='zstd'",
        "output_format_compression_level=1",
    )

    def __init__(self) -> None:
        import chdb

        self._chdb = chdb
        self._structure = schema.to_clickhouse(schema.EVENTS)

    def convert(self, conversion: Conversion) -> None:
        """Write one Parquet file for all archive files together."""
        events = f"file({_sql_string(self._glob(conversion.files))}, JSONEachRow, {_sql_string(self._structure)})"
        output = f"file({_sql_string(conversion.output_folder / 'all.parquet')}, Parquet)"
        self._chdb.query(
            f"INSERT INTO FUNCTION {output} SELECT * FROM {events} {conversion.where_clause()} "
            f"SETTINGS {', '.join(self.SETTINGS)}"
        )

    @staticmethod
    def _glob(files: list[Path]) -> Path:
        """Return a pattern like `folder/{a,b}` that matches exactly `files`."""
        if len(files) == 1:
            return files[0]
        return files[0].parent / ("{" + ",".join(file.name for file in files) + "}")


PEERS: dict[str, Callable[[], Peer]] = {"duckdb": DuckDb, "polars": Polars, "clickhouse": ClickHouse}


def _for_each_file_in_parallel(convert_file: Callable[[Path, Conversion], None], conversion: Conversion) -> None:
    """Convert the files on one thread per core. If a conversion fails, its exception is raised."""
    with ThreadPoolExecutor(max_workers=CORE_COUNT) as pool:
        futures = [pool.submit(convert_file, file, conversion) for file in conversion.files]
    for future in futures:
        future.result()


def _sql_string(value: str | Path) -> str:
    return "'" + str(value).replace("'", "''") + "'"


def main() -> None:
    """Run the peer that the command line names, and print its time."""
    parser = argparse.ArgumentParser(
        prog="python -m bench.peers", description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("peer", choices=PEERS)
    parser.add_argument("output_folder", type=Path, help="a new folder for the Parquet files")
    parser.add_argument("files", type=Path, nargs="+", help="archive files from 2015 or later, all in one folder")
    parser.add_argument("--only-type", metavar="TYPE", help="keep only the events of this type, such as WatchEvent")
    arguments = parser.parse_args()

    files = [file.absolute() for file in arguments.files]
    if len({file.parent for file in files}) > 1:
        parser.error("the files must all be in one folder")
    if arguments.output_folder.exists():
        parser.error(f"{arguments.output_folder} already exists")
    conversion = Conversion(files, arguments.output_folder.resolve(), arguments.only_type)
    peer = PEERS[arguments.peer]()
    conversion.output_folder.mkdir(parents=True)

    started_at = time.perf_counter()
    peer.convert(conversion)
    print(f"{time.perf_counter() - started_at:.3f}")


if __name__ == "__main__":
    main()
