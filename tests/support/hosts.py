"""A loopback HTTP server that a function scripts, and pieces with which to act as a real host.

with Host(lambda request: send_file(request, path)) as host:
    cellxr.open_dataset(f"{host.url}/a.h5ad")
    host.log
"""

import math
import threading
import time
from dataclasses import dataclass, field
from email.utils import formatdate
from urllib.parse import parse_qsl, unquote, urlsplit

from .servers import Listener, QuietHandler, etag, forget_paces, parse_range


@dataclass
class Response:
    status: int
    body: bytes = b""
    headers: dict = field(default_factory=dict)


@dataclass
class Request:
    method: str
    target: str  # as it was spelt
    headers: dict
    body: bytes
    connection: int
    response: Response | None = None

    @property
    def path(self):
        return unquote(urlsplit(self.target).path)

    @property
    def query(self):
        return dict(parse_qsl(urlsplit(self.target).query))


class Host:
    """Gives each request to `answer`, which a test may replace or wrap."""

    def __init__(self, answer, tls=None):
        self.answer, self.log = answer, []
        self._server = _Server(("127.0.0.1", 0), _Handler)
        self._server.host = self
        if tls:
            self._server.socket = tls.wrap_socket(self._server.socket, server_side=True)
        self.url = f"http{'s' if tls else ''}://127.0.0.1:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self._server.shutdown()
        self._server.server_close()
        forget_paces()  # the next host may get the same port

    def intercept(self, function):
        """Let `function(request)` answer first. Where it gives None, the host answers as before."""
        before = self.answer
        self.answer = lambda request: function(request) or before(request)

    def count(self, *statuses):
        return sum(r.response is not None and r.response.status in statuses for r in self.log)

    @property
    def bytes_sent(self):
        return sum(len(request.response.body) for request in self.log if request.response)


class _Server(Listener):
    hang_up = OSError  # under TLS, it is an SSLError


class _Handler(QuietHandler):
    def do_GET(self):
        headers = {name.lower(): value for name, value in self.headers.items()}
        body = self.rfile.read(int(headers.get("content-length", 0)))
        request = Request(self.command, self.path, headers, body, self.client_address[1])
        self.server.host.log.append(request)
        response = request.response = self.server.host.answer(request)
        self.send_response(response.status)
        closing = {"Connection": "close"} if self.close_connection else {}
        for name, value in {
            "Content-Length": len(response.body),
            **closing,
            **response.headers,
        }.items():
            self.send_header(name, str(value))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(response.body)

    do_HEAD = do_PUT = do_POST = do_DELETE = do_GET


def send_file(request, path, headers=None, *, ranges=True):
    """Answer as a static server does. A header that is given as None is left out."""
    if not path.is_file():
        return Response(404)
    stat = path.stat()
    own = {"ETag": etag(stat), "Last-Modified": formatdate(stat.st_mtime, usegmt=True)}
    headers = {name: value for name, value in (own | (headers or {})).items() if value is not None}
    if request.headers.get("if-match", headers.get("ETag")) != headers.get("ETag"):
        return Response(412)
    wanted = request.headers.get("x-ms-range") or request.headers.get("range")
    span = parse_range(wanted, stat.st_size) if ranges else None
    if span is None:
        return Response(200, path.read_bytes(), headers)
    if not span:
        return Response(416, b"", {"Content-Range": f"bytes */{stat.st_size}"})
    with path.open("rb") as file:
        file.seek(span.start)
        headers["Content-Range"] = f"bytes {span[0]}-{span[-1]}/{stat.st_size}"
        return Response(206, file.read(len(span)), headers)


def files_in(root):
    return lambda request: send_file(request, root / request.path.lstrip("/"))


class Limit:
    """Allows so many requests in each window. Pass it to `Host.intercept`.

    `headers(seconds)` are those of a refusal, given the time to the next window.
    """

    def __init__(self, requests, seconds, headers=lambda seconds: {}, status=429):
        self._requests, self._seconds = requests, seconds
        self._headers, self._status = headers, status
        self._end, self._used, self._lock = -math.inf, 0, threading.Lock()

    @property
    def requests_left(self):
        return max(0, self._requests - self._used)

    def __call__(self, request):
        with self._lock:
            if (now := time.monotonic()) >= self._end:
                self._end, self._used = now + self._seconds, 0
            self._used += 1
            if self._used > self._requests:
                return Response(self._status, b"", self._headers(self._end - now))
        return None


def retry_after(seconds):
    """As Zenodo names its wait."""
    return {"Retry-After": math.ceil(seconds)}


def rate_limit(seconds):
    """As Hugging Face does."""
    return {"RateLimit": f'"resolvers";r=0;t={math.ceil(seconds)}'}
