"""Lakes for the tests of users' tables, and their rows as ghlake and other engines read them."""

import functools
import itertools
import json
from pathlib import Path

import duckdb
import duckdb_extension_delta
import pyarrow as pa
from deltalake import DeltaTable
from pyarrow import flight

import ghlake

from .processes import keep, serve

#: The properties of a table that gets many files from few rows.
SMALL_FILES = {"ghlake.targetFileSize": "2000"}

_numbers = itertools.count()


class Workspace:
    """A new lake that the tests of one module share. Each test makes tables of its own in it.

    `lake` is a `ghlake.Lake`, or with `kind` "connect", a connection to a writable server.
    """

    def __init__(self, folder, kind="Lake"):
        self.path = folder / "lake"
        self.lake = ghlake.Lake(self.path, create=True)
        self.server = None
        if kind == "connect":
            self.server = keep(serve(self.path, "--writable"))
            self.lake = ghlake.connect(self.server.url)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if self.server:
            self.server.kill()
        self.lake = None

    def create(self, data=None, **settings):
        table = self.lake.create_table(f"t{next(_numbers)}", **settings)
        if data is not None:
            table.write(data)
        return table

    def delta(self, table):
        return DeltaTable(self.path / table.name)

    def files(self, table):
        return set(self.delta(table).file_uris())

    def rows(self, table, by="id"):
        """The table's rows, on which ghlake and deltalake must agree."""
        ours, theirs = (
            sorted(rows.to_pylist(), key=lambda row: row[by])
            for rows in (table.scan().to_table(), self.delta(table).to_pyarrow_dataset().to_table())
        )
        assert ours == theirs
        return ours

    def column(self, table, name="id"):
        return [row[name] for row in self.rows(table, by=name)]

    def files_read_for(self, table, keys):
        """How many files a look-up reads, by the server's own account."""
        server = self.server or serve(self.path)
        command = json.dumps({"table": table.name, "explain": True})
        keys = pa.table(keys)
        with flight.connect(f"grpc://{server.address}") as client:
            writer, reader = client.do_exchange(flight.FlightDescriptor.for_command(command))
            with writer:
                writer.begin(keys.schema)
                writer.write_table(keys)
                writer.done_writing()
                [files] = [row for row in reader.read_all().to_pylist() if row["what"] == "files"]
        return files["read"]


@functools.cache
def duckdb_with_delta():
    database = duckdb.connect(config={"autoinstall_known_extensions": False, "threads": 1})
    database.load_extension(str(next(Path(duckdb_extension_delta.__path__[0]).rglob("*.duckdb_extension"))))
    return database
