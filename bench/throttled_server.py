"""An HTTP server on loopback that serves the files of a folder, at a limited rate for each connection.

Usage: python -m bench.throttled_server FOLDER BYTES_PER_SECOND
"""

from __future__ import annotations

import http.server
import sys
import time
from pathlib import Path

CHUNK_BYTES = 256 << 10


class ThrottledServer(http.server.ThreadingHTTPServer):
    """Listens on a free loopback port, and handles each connection in a thread of its own."""

    # ghlake opens many connections at once, and the default backlog of 5 would delay some of them.
    request_queue_size = 128

    def __init__(self, folder: Path, bytes_per_second: float) -> None:
        super().__init__(("127.0.0.1", 0), ThrottledHandler)
        self.folder = folder
        self.bytes_per_second = bytes_per_second


class ThrottledHandler(http.server.BaseHTTPRequestHandler):
    """Handles the requests of one connection."""

    protocol_version = "HTTP/1.1"
    server: ThrottledServer

    def do_GET(self) -> None:
        """Send the requested file in chunks, and pause after each chunk to keep to the rate."""
        path = self.server.folder / Path(self.path).name
        if not path.is_file():
            self.send_error(404)
            return
        size = path.stat().st_size
        self.send_response_only(200)
        self.send_header("Content-Length", str(size))
        self.end_headers()
        with path.open("rb") as file:
            for offset in range(0, size, CHUNK_BYTES):
                next_chunk_at = time.monotonic() + min(CHUNK_BYTES, size - offset) / self.server.bytes_per_second
                self.connection.sendfile(file, offset, CHUNK_BYTES)
                time.sleep(max(0, next_chunk_at - time.monotonic()))


if __name__ == "__main__":
    server = ThrottledServer(Path(sys.argv[1]), float(sys.argv[2]))
    print(f"listening on http://127.0.0.1:{server.server_port}", file=sys.stderr, flush=True)
    server.serve_forever()
