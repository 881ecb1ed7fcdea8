"""The lazy results of statements and scans, and their conversions to other libraries' types."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import pyarrow as pa
from pyarrow import flight

from ._endpoints import Endpoint

if TYPE_CHECKING:
    import dask.dataframe
    import duckdb
    import pandas
    import polars
    import ray.data


class Rows:
    """The result of a SQL statement or a scan, which is read only when one of the `to_*` methods asks for it.

    The rows are pinned to the snapshot of the lake on which they were planned, so later commits do not change them.
    They can be read any number of times. They can also be pickled and read in another process; if they came from
    `ghlake.connect`, the pickle contains the server's token.

    Attributes:
        schema: The Arrow schema of the rows.
    """

    def __init__(self, place: Endpoint, schema: pa.Schema, tickets: list[bytes]) -> None:
        """Wrap Flight tickets of the endpoint `place`. Applications call `Reader.sql` or `Reader.scan` instead."""
        self._endpoint = place
        self._tickets = tickets
        self.schema = schema

    def __repr__(self) -> str:
        """Show the column names, without reading any rows."""
        return f"<ghlake.{type(self).__name__} of {', '.join(self.schema.names)}>"

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        """Export the rows through the Arrow C stream interface, which `pyarrow.table` and other libraries accept."""
        return self.to_batches().__arrow_c_stream__(requested_schema)

    def __arrow_c_schema__(self) -> object:
        """Export the schema through the Arrow C data interface."""
        return self.schema.__arrow_c_schema__()

    def to_batches(self) -> pa.RecordBatchReader:
        """Stream the rows as Arrow record batches. Iterate over the returned reader to get one batch at a time."""
        return pa.RecordBatchReader.from_batches(self.schema, self._read_batches())

    def to_table(self) -> pa.Table:
        """Read all rows into an Arrow table."""
        return pa.Table.from_batches(self._read_batches(), self.schema)

    def to_pandas(self) -> pandas.DataFrame:
        """Read all rows into a pandas DataFrame."""
        return self.to_table().to_pandas()

    def to_polars(self) -> polars.DataFrame:
        """Read all rows into a Polars DataFrame."""
        import polars

        return polars.DataFrame(self.to_table())

    def to_duckdb(self, connection: duckdb.DuckDBPyConnection | None = None) -> duckdb.DuckDBPyRelation:
        """Return a DuckDB relation that streams the rows again each time it is executed.

        Args:
            connection: The connection that the relation belongs to. The default is DuckDB's global connection.
        """
        import duckdb

        return (connection or duckdb).from_arrow(self)

    def to_dask(self, partitions: int | None = None) -> dask.dataframe.DataFrame:
        """Return a Dask DataFrame that reads each partition in a task of its own.

        The columns have Arrow dtypes, so that their types are the same in every partition.

        Args:
            partitions: The number of partitions into which a scan is split. Other rows ignore it.
        """
        import dask.dataframe

        no_rows = Rows(self._endpoint, self.schema, [])
        return dask.dataframe.from_map(
            _to_arrow_backed_pandas, self._partitions(partitions), meta=_to_arrow_backed_pandas(no_rows)
        )

    def to_ray_dataset(self, partitions: int | None = None) -> ray.data.Dataset:
        """Return a Ray Dataset that reads each partition in a task of its own.

        Args:
            partitions: The number of partitions into which a scan is split. Other rows ignore it.
        """
        from ._ray_data import read_dataset

        return read_dataset([partition.to_batches for partition in self._partitions(partitions)], self.schema)

    def _partitions(self, count: int | None) -> Sequence[Rows]:
        """Split the rows for parallel reading. Only `Scan` can honour `count`, by asking for new tickets."""
        return [Rows(self._endpoint, self.schema, [ticket]) for ticket in self._tickets]

    def _read_batches(self) -> Iterator[pa.RecordBatch]:
        with self._endpoint.connect() as (client, options):
            for ticket in self._tickets:
                stream = client.do_get(flight.Ticket(ticket), options)
                try:
                    for chunk in stream:
                        yield chunk.data
                finally:
                    # If the caller stops reading early, this ends the query on the server.
                    stream.cancel()


def tickets_of(info: flight.FlightInfo) -> list[bytes]:
    """Return the tickets with which the parts of a planned result are fetched."""
    return [flight_endpoint.ticket.ticket for flight_endpoint in info.endpoints]


def _to_arrow_backed_pandas(rows: Rows) -> pandas.DataFrame:
    import pandas

    return rows.to_table().to_pandas(types_mapper=pandas.ArrowDtype)
