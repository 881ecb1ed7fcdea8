"""Reading a lake, directly or through a server."""

from __future__ import annotations

import datetime as dt
import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from . import _command, _flight_sql, _places
from ._command import Location, When
from ._errors import Error
from ._rows import Rows, Scan


class Reader:
    """What `Lake` and `connect` give."""

    def __init__(self, place: _places.Place) -> None:
        self._place = place
        with place.call() as (client, options):
            list(client.list_actions(options))

    def sql(self, statement: str, parameters: Sequence[object] = ()) -> Rows:
        """One statement, on the tables as they are now. `parameters` fill `?` or `$1`, and never become SQL."""
        with self._place.call() as (client, options):
            info = _flight_sql.describe(client, options, statement, parameters)
        return Rows(self._place, info.schema, [endpoint.ticket.ticket for endpoint in info.endpoints])

    def scan(
        self,
        table: str = "events",
        *,
        columns: Iterable[str] = (),
        exclude: Iterable[str] = (),
        where: str | None = None,
        start: When | None = None,
        end: When | None = None,
        limit: int | None = None,
        version: int | None = None,
        as_of: str | dt.date | None = None,
        since_version: int | None = None,
        since: str | dt.date | None = None,
        ordered: bool = False,
        keys: Iterable[tuple[str | dt.datetime, str | None]] | None = None,
        rows: Iterable[tuple[When, int]] | None = None,
    ) -> Scan:
        """Rows of a table. The arguments are those of `ghlake scan`: without `end`, it reads `start` alone."""
        last = start if end is None else end
        request = {
            "table": table,
            "columns": [columns] if isinstance(columns, str) else list(columns),
            "exclude": [exclude] if isinstance(exclude, str) else list(exclude),
            "where": where,
            "from": None if start is None else _command.hour(start),
            "to": None if last is None else _command.hour(last),
            "limit": limit,
            "version": version,
            "as_of": None if as_of is None else _time(as_of),
            "since_version": since_version,
            "since": None if since is None else _time(since),
            "ordered": ordered,
            "keys": None if keys is None else [(_time(time), event) for time, event in keys],
            "rows": None if rows is None else [(_command.hour(hour), int(seq)) for hour, seq in rows],
        }
        return Scan(self._place, {key: value for key, value in request.items() if value is not None})


class Lake(Reader):
    """A lake in a folder or on S3. `limits` are flags of `ghlake serve`, like `query_memory="8GiB"`."""

    def __init__(self, location: Location, **limits: object) -> None:
        location = os.fspath(location)
        location = location if "://" in location else os.path.abspath(location)
        super().__init__(_places.folder(location, tuple(_command.flags(limits))))


def connect(url: str, *, token: str | None = None, tls_ca: Location | None = None) -> Reader:
    """A `ghlake serve` or `ghlake coordinator` at `http://HOST:PORT` or `https://HOST:PORT`.

    `token` defaults to `GHLAKE_TOKEN` or `GHLAKE_READ_TOKEN`. `tls_ca` is the PEM file of an authority to trust.
    """
    token = (token or os.environ.get("GHLAKE_TOKEN") or os.environ.get("GHLAKE_READ_TOKEN") or "").strip()
    if not (token.isascii() and token.isprintable()):
        raise Error("a token is printable ASCII")
    return Reader(_places.Server(url, token, Path(tls_ca).read_bytes() if tls_ca else None))


def _time(time: str | dt.date) -> str:
    return time if isinstance(time, str) else time.isoformat()
