"""Results that have not been read yet, and the ways to read them."""

from __future__ import annotations

import json
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import pyarrow as pa
from pyarrow import flight

from ._places import Place

if TYPE_CHECKING:
    import dask.dataframe
    import duckdb
    import pandas
    import polars
    import ray.data


class Rows:
    """Rows of one snapshot. They can be read any number of times, and anywhere after pickling.

    The pickle of rows on a server holds its token.
    """

    def __init__(self, place: Place, schema: pa.Schema, tickets: list[bytes]) -> None:
        self._place, self._tickets = place, tickets
        self.schema = schema

    def __repr__(self) -> str:
        return f"<ghlake.{type(self).__name__} of {', '.join(self.schema.names)}>"

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self.to_batches().__arrow_c_stream__(requested_schema)

    def __arrow_c_schema__(self) -> object:
        return self.schema.__arrow_c_schema__()

    def to_batches(self) -> pa.RecordBatchReader:
        """Streams the rows. It can be iterated over."""
        return pa.RecordBatchReader.from_batches(self.schema, self._batches())

    def to_table(self) -> pa.Table:
        return pa.Table.from_batches(self._batches(), self.schema)

    def to_pandas(self) -> pandas.DataFrame:
        return self.to_table().to_pandas()

    def to_polars(self) -> polars.DataFrame:
        import polars

        return polars.DataFrame(self.to_table())

    def to_duckdb(self, connection: duckdb.DuckDBPyConnection | None = None) -> duckdb.DuckDBPyRelation:
        """A relation that streams the rows whenever it runs."""
        import duckdb

        return (connection or duckdb).from_arrow(self)

    def to_dask(self, partitions: int | None = None) -> dask.dataframe.DataFrame:
        """Its columns have Arrow types, so that they are the same in every partition."""
        import dask.dataframe

        empty = Rows(self._place, self.schema, [])
        return dask.dataframe.from_map(_frame, self._parts(partitions), meta=_frame(empty))

    def to_ray_dataset(self, partitions: int | None = None) -> ray.data.Dataset:
        """Each partition is read by a Ray task."""
        from ._ray_data import dataset

        return dataset(self._parts(partitions), self.schema)

    def _parts(self, count: int | None) -> list[Rows]:
        return [Rows(self._place, self.schema, [ticket]) for ticket in self._tickets]

    def _batches(self) -> Iterator[pa.RecordBatch]:
        with self._place.call() as (client, options):
            for ticket in self._tickets:
                stream = client.do_get(flight.Ticket(ticket), options)
                try:
                    yield from (chunk.data for chunk in stream)
                finally:
                    stream.cancel()


class Scan(Rows):
    """Rows of one table, pinned to its `version`."""

    def __init__(self, place: Place, request: dict[str, Any]) -> None:
        with place.call() as (client, options):
            info = client.get_flight_info(flight.FlightDescriptor.for_command(json.dumps(request)), options)
        super().__init__(place, info.schema, [endpoint.ticket.ticket for endpoint in info.endpoints])
        self.version: int = json.loads(info.app_metadata)["version"]
        self._request = {key: value for key, value in request.items() if key != "as_of"} | {"version": self.version}

    def shards(self, count: int) -> list[Rows]:
        """`count` disjoint parts of about equal size, which add up to the scan."""
        return Scan(self._place, self._request | {"shards": count})._parts(None)

    def _parts(self, count: int | None) -> list[Rows]:
        return super()._parts(None) if count is None else self.shards(count)


def _frame(rows: Rows) -> pandas.DataFrame:
    import pandas

    return rows.to_table().to_pandas(types_mapper=pandas.ArrowDtype)
