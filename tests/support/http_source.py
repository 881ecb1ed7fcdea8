"""An archive server whose faults are scripted, and which counts what it was asked."""

import collections
import hashlib
import http.server
import socket
import struct
import threading
import urllib.parse


class Server(http.server.ThreadingHTTPServer):
    request_queue_size = 128

    def __init__(self, handler):
        super().__init__(("127.0.0.1", 0), handler)
        self.url = f"http://127.0.0.1:{self.server_port}"

    def __str__(self):
        return self.url

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def handle_error(self, *_):
        """Clients are killed on purpose here."""


class Handler(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def log_message(self, *_):
        pass

    def answer(self, status, body=b"", headers=None, length=None):
        self.send_response_only(status)
        for name, value in {"Content-Length": len(body) if length is None else length, **(headers or {})}.items():
            if value is not None:
                self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def reset(self):
        self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.close_connection = True


class Request(Handler):
    def do_GET(self):
        path = urllib.parse.urlsplit(self.path).path.lstrip("/")
        hour = path.removesuffix(".json.gz")
        self.server.requests[hour].append(self)
        file = self.server.folder / path
        self.content = file.read_bytes() if file.is_file() else None
        script = self.server.scripts[hour]
        (script.pop(0) if script else self.server.standing.get(hour, Request.serve))(self)

    def etag(self):
        return {"ETag": f'"{hashlib.md5(self.content).hexdigest()}"'}

    def serve(self):
        if self.content is None:
            return self.answer(404, b"<Error><Code>NoSuchKey</Code></Error>")
        if self.headers["Range"] and self.headers["If-Range"] == self.etag()["ETag"]:
            start, size = int(self.headers["Range"][6:-1]), len(self.content)
            return self.answer(
                206, self.content[start:], self.etag() | {"Content-Range": f"bytes {start}-{size - 1}/{size}"}
            )
        return self.answer(200, self.content, self.etag())


def status(code, body=b"", **headers):
    return lambda request: request.answer(code, body, {name.replace("_", "-"): it for name, it in headers.items()})


def breaks_after(count, headers=None):
    def act(request):
        request.answer(200, request.content[:count], headers or request.etag(), length=len(request.content))
        request.close_connection = True

    return act


class Gate:
    """Sends the start of a file, and the rest when it is opened."""

    def __init__(self, start=100):
        self.start, self.reached, self._open = start, threading.Event(), threading.Event()

    def __call__(self, request):
        request.answer(200, request.content[: self.start], request.etag(), length=len(request.content))
        self.reached.set()
        self._open.wait(300)
        request.wfile.write(request.content[self.start :])

    def wait(self):
        assert self.reached.wait(90), "the hour was never asked for"

    def open(self):
        self._open.set()


class HttpSource(Server):
    def __init__(self, folder):
        super().__init__(Request)
        self.folder = folder
        self.requests = collections.defaultdict(list)
        # What to do with an hour's next requests, and with all that come after those.
        self.scripts, self.standing = collections.defaultdict(list), {}

    def hold(self, hour, start=100):
        """Holds the hour's next download at a gate."""
        self.scripts[hour].append(gate := Gate(start))
        return gate
