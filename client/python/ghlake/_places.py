"""Where rows come from: a server, or a lake for which a private one is started. Both pickle."""

from __future__ import annotations

import contextlib
import dataclasses
import os
import re
import secrets
import subprocess
import tempfile
import threading
import time
import weakref
from collections.abc import Iterator
from typing import Any

import pyarrow as pa
from pyarrow import flight

from . import _command
from ._errors import Error


@dataclasses.dataclass(frozen=True)
class Server:
    url: str
    token: str | None = dataclasses.field(repr=False)
    authority: bytes | None = dataclasses.field(default=None, repr=False)

    @contextlib.contextmanager
    def call(self) -> Iterator[tuple[Any, Any]]:
        """A Flight client, and the options for its calls."""
        scheme, _, address = self.url.rstrip("/").rpartition("://")
        location = f"{'grpc+tls' if scheme in ('https', 'grpc+tls') else 'grpc'}://{address}"
        headers = [(b"authorization", f"Bearer {self.token}".encode())] if self.token else []
        try:
            direct = [("grpc.enable_http_proxy", 0)]
            with flight.FlightClient(location, tls_root_certs=self.authority, generic_options=direct) as client:
                yield client, flight.FlightCallOptions(headers=headers)
        except flight.FlightUnavailableError as error:
            raise Error(f"cannot reach the server at {self.url}") from error
        except (flight.FlightError, pa.ArrowException) as error:
            message = re.split(r"\. gRPC client debug context|\. Detail: ", str(error))[0]
            raise Error(re.sub(r"^.*?with message: ", "", message)) from error


class Folder:
    """A lake on disk or on S3. Its server stops when the last object that reads the lake is gone."""

    def __init__(self, location: str, flags: tuple[str, ...]) -> None:
        self._location, self._flags = location, flags
        self._lock = threading.Lock()
        self._running: tuple[subprocess.Popen[bytes], Server] | None = None

    def __reduce__(self) -> tuple[object, ...]:
        return folder, (self._location, self._flags)

    @contextlib.contextmanager
    def call(self) -> Iterator[tuple[Any, Any]]:
        with self._lock:
            if self._running is None or self._running[0].poll() is not None:
                self._running = self._start()
            server = self._running[1]
        with server.call() as call:
            yield call

    def _start(self) -> tuple[subprocess.Popen[bytes], Server]:
        token = secrets.token_hex()
        env = _command.environment(token=token, log="info", log_format="text")
        # Settings that are meant for a public server would lock us out of this one.
        env = {name: value for name, value in env.items() if not re.match("GHLAKE_(TLS_|READ_|TOKEN_)", name)}
        env = {"GHLAKE_QUERY_TIMEOUT": "100years", "GHLAKE_MAX_QUERIES": "1024"} | env
        command = [_command.binary(), "serve", "--listen=127.0.0.1:0", "--until-stdin-closes", *self._flags]
        with tempfile.TemporaryFile("a+") as log:
            # In a session of its own, so that Ctrl-C in a notebook stops one query and not the server.
            process = subprocess.Popen(
                [*command, f"--lake={self._location}"],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=log,
                env=env,
                start_new_session=True,
            )
            weakref.finalize(self, _stop, process, os.getpid())
            while True:
                ended = process.poll() is not None
                log.seek(0)
                if listening := re.search(r"listening on (\S+)\s", said := log.read()):
                    return process, Server(listening[1], token)
                if ended:
                    raise Error(_command.cause(said))
                time.sleep(0.005)


def _stop(process: subprocess.Popen[bytes], parent: int) -> None:
    if os.getpid() == parent:
        process.kill()
        process.communicate()


_folders: weakref.WeakValueDictionary[tuple[str, tuple[str, ...]], Folder] = weakref.WeakValueDictionary()


def folder(location: str, flags: tuple[str, ...]) -> Folder:
    """The shards of a scan that come to one process share one server."""
    return _folders.setdefault((location, flags), Folder(location, flags))


Place = Server | Folder
