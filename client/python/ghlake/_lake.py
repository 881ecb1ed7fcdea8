"""Open a lake for reading, directly or through a server."""

from __future__ import annotations

import datetime as dt
import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from . import _command, _flight_sql
from ._command import Location, RangeBound
from ._endpoints import Endpoint, ServerEndpoint, shared_lake_endpoint
from ._errors import Error
from ._rows import Rows, Scan, tickets_of


class Reader:
    """Runs SQL statements and scans on a lake. Get one from `ghlake.Lake` or `ghlake.connect`."""

    def __init__(self, place: Endpoint) -> None:
        """Connect to the endpoint `place`. Applications call `ghlake.Lake` or `ghlake.connect` instead."""
        self._endpoint = place
        # A cheap call, so that a wrong location or token is reported now and not at the first query.
        with self._endpoint.connect() as (client, options):
            list(client.list_actions(options))

    def sql(self, statement: str, parameters: Sequence[object] = ()) -> Rows:
        """Plan one SQL statement against the current versions of the lake's tables.

        Args:
            statement: The SQL text.
            parameters: The values for the placeholders `?` or `$1`, `$2`, and so on. They are sent separately from
                the statement, and are never interpreted as SQL.

        Returns:
            The statement's result, which is not read until you call one of its `to_*` methods.

        Raises:
            Error: If the statement is invalid or the server cannot be reached.
        """
        with self._endpoint.connect() as (client, options):
            info = _flight_sql.get_flight_info(client, options, statement, parameters)
        return Rows(self._endpoint, info.schema, tickets_of(info))

    def scan(
        self,
        table: str = "events",
        *,
        columns: Iterable[str] = (),
        exclude: Iterable[str] = (),
        where: str | None = None,
        start: RangeBound | None = None,
        end: RangeBound | None = None,
        limit: int | None = None,
        version: int | None = None,
        as_of: str | dt.date | None = None,
        since_version: int | None = None,
        since: str | dt.date | None = None,
        ordered: bool = False,
        keys: Iterable[tuple[str | dt.datetime, str | None]] | None = None,
        rows: Iterable[tuple[RangeBound, int]] | None = None,
    ) -> Scan:
        """Select rows and columns of one table, as `ghlake scan` does.

        Args:
            table: The name of the table.
            columns: The columns, nested fields (`repo.name`, `actor.*`) and SQL expressions with `AS` to return.
                By default, all columns are returned.
            exclude: The columns and nested fields to leave out.
            where: A SQL condition that the rows must meet.
            start: The first year, month, day or hour of archive files to read: a string as on the command line, a
                date, or a datetime, which is taken as UTC if it has no time zone.
            end: The last year, month, day or hour to read, inclusive. With `start` but no `end`, only `start` is read.
            limit: The maximum number of rows.
            version: Read this version of the table instead of the latest.
            as_of: Read the version of the table that was the latest at this time.
            since_version: Read only the hours that were added after this version.
            since: Read only the hours that were added after this time.
            ordered: Sort the rows by `created_at` and `id`, within each shard.
            keys: Look up events by their `(created_at, id)` pairs.
            rows: Look up events by their `(hour, seq)` pairs.

        Returns:
            The selected rows, which are not read until you call one of their `to_*` methods.

        Raises:
            Error: If the arguments are invalid or the server cannot be reached.
        """
        if end is None:
            end = start
        request = {
            "table": table,
            "columns": _as_list(columns),
            "exclude": _as_list(exclude),
            "where": where,
            "from": None if start is None else _command.format_bound(start),
            "to": None if end is None else _command.format_bound(end),
            "limit": limit,
            "version": version,
            "as_of": None if as_of is None else _format_time(as_of),
            "since_version": since_version,
            "since": None if since is None else _format_time(since),
            "ordered": ordered,
            "keys": None if keys is None else [(_format_time(created_at), event_id) for created_at, event_id in keys],
            "rows": None if rows is None else [(_command.format_bound(hour), int(seq)) for hour, seq in rows],
        }
        return Scan(self._endpoint, {key: value for key, value in request.items() if value is not None})


class Lake(Reader):
    """Runs SQL statements and scans on a lake in a folder or on S3.

    It starts a private `ghlake serve` on loopback. That server stops when this process ends, or earlier when the
    last object that reads from it is gone.
    """

    def __init__(self, location: Location, **limits: object) -> None:
        """Open an existing lake.

        Args:
            location: The folder or S3 URL of the lake.
            **limits: Flags for the private `ghlake serve`, such as `query_memory="8GiB"`.

        Raises:
            Error: If there is no lake at `location`, or a flag is invalid.
        """
        location = os.fspath(location)
        if "://" not in location:
            # A pickle of the lake's rows may be loaded by a process with another working directory.
            location = os.path.abspath(location)
        super().__init__(shared_lake_endpoint(location, tuple(_command.format_flags(limits))))


def connect(url: str, *, token: str | None = None, tls_ca: Location | None = None) -> Reader:
    """Connect to a running `ghlake serve` or `ghlake coordinator`, to read its lake.

    Args:
        url: The server's address, as `http://HOST:PORT` or `https://HOST:PORT`.
        token: The token that the server requires. The default is the variable `GHLAKE_TOKEN`, or else
            `GHLAKE_READ_TOKEN`.
        tls_ca: The PEM file of a certificate authority to trust.

    Returns:
        A reader that runs SQL statements and scans on the server.

    Raises:
        Error: If the server cannot be reached or refuses the token.
    """
    token = (token or os.environ.get("GHLAKE_TOKEN") or os.environ.get("GHLAKE_READ_TOKEN") or "").strip()
    if not (token.isascii() and token.isprintable()):
        raise Error("the token may contain only printable ASCII characters")
    ca_certificates = Path(tls_ca).read_bytes() if tls_ca else None
    return Reader(ServerEndpoint(url, token, ca_certificates))


def _as_list(names: Iterable[str]) -> list[str]:
    """Return the names as a list. A single string counts as one name, not as a sequence of characters."""
    return [names] if isinstance(names, str) else list(names)


def _format_time(time: str | dt.date) -> str:
    return time if isinstance(time, str) else time.isoformat()
