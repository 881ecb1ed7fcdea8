"""Serves a folder on loopback at a limited rate for each connection: `python -m bench.slow_server FOLDER BYTES`."""

import http.server
import sys
import time
from pathlib import Path

PIECE = 256 << 10


class Handler(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_GET(self) -> None:
        path, rate = Path(sys.argv[1], Path(self.path).name), float(sys.argv[2])
        if not path.is_file():
            return self.send_error(404)
        self.send_response_only(200)
        self.send_header("Content-Length", str(size := path.stat().st_size))
        self.end_headers()
        with path.open("rb") as file:
            for offset in range(0, size, PIECE):
                due = time.monotonic() + min(PIECE, size - offset) / rate
                self.connection.sendfile(file, offset, PIECE)
                time.sleep(max(0, due - time.monotonic()))


class Server(http.server.ThreadingHTTPServer):
    request_queue_size = 128


if __name__ == "__main__":
    server = Server(("127.0.0.1", 0), Handler)
    print(f"listening on http://127.0.0.1:{server.server_port}", file=sys.stderr, flush=True)
    server.serve_forever()
