"""A loopback file server that speaks HTTP and a little S3, logs requests and fails on demand.

url = server.put(path)                        # serves a copy; server.path(url) is that copy
server.s3_url(url), server.storage_options    # the same object through s3fs
server.fail(503, times=2, path="X/data")      # see FileServer.fail
server.requests, server.bytes_sent, server.log, server.reset()
"""

import html
import itertools
import re
import shutil
import socket
import sys
import threading
from dataclasses import dataclass
from datetime import UTC, datetime
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qsl, quote, unquote

BUCKET = "bucket"
SIGNATURE = "X-Amz-Signature=5ecre75190a7u4e"
FAULTS = (
    "drop",
    "short",
    "stall",
    "ignore_range",
    "no_head",
    "redirect",
    "no_listing",
    "signed",
    "busy",
    "other_region",
)
OTHER_REGION = "eu-west-2"

_HTTP_AREA = "files"
_REDIRECTED_AREA = "moved"
_S3_ERROR_CODES = {
    301: "PermanentRedirect",
    403: "AccessDenied",
    404: "NoSuchKey",
    405: "MethodNotAllowed",
    412: "PreconditionFailed",
    416: "InvalidRange",
    429: "TooManyRequests",
    500: "InternalError",
    503: "SlowDown",
}


def copy_into(source, folder):
    """Copy a file or a tree into `folder`, leaving the copy writable, and return the copy."""
    source = Path(source)
    target = folder / source.name
    folder.mkdir(parents=True, exist_ok=True)
    if source.is_dir():
        target.mkdir()
        for child in source.iterdir():
            copy_into(child, target)
    else:
        shutil.copyfile(source, target)
    return target


@dataclass
class Request:
    method: str
    path: str
    query: str
    headers: dict[str, str]
    status: int = 0  # stays 0 when the connection was dropped
    size: int = 0  # bytes of the body that were sent


@dataclass
class _Fault:
    kind: int | str
    times: float
    after: int
    path: str
    method: str | None
    seconds: float

    def strikes(self, request):
        if self.path not in request.path or self.method not in (None, request.method):
            return False
        if self.after > 0:
            self.after -= 1
            return False
        self.times -= 1
        return self.times >= 0


class FileServer:
    """Serves the folder `root` until `close()`."""

    def __init__(self, root):
        self.root = Path(root)
        self.log = []
        self._faults = []
        self._lock = threading.Lock()
        self._healed = threading.Event()
        self._numbers = itertools.count()
        self._listener = Listener(("127.0.0.1", 0), _Handler)
        self._listener.files = self
        self.endpoint = f"http://127.0.0.1:{self._listener.server_port}"
        threading.Thread(target=self._listener.serve_forever, args=(0.05,), daemon=True).start()

    def close(self):
        self.heal()
        self._listener.shutdown()
        self._listener.server_close()

    def put(self, path):
        """Serve a copy of a file or folder under a new prefix, and return its HTTP URL."""
        copy = copy_into(path, self.root / f"p{next(self._numbers)}")
        return f"{self.endpoint}/{_HTTP_AREA}/{quote(copy.relative_to(self.root).as_posix())}"

    def path(self, url):
        """The served file behind an HTTP or S3 URL, for a test to replace or delete."""
        if url.startswith("s3://"):
            return self.root / url.removeprefix(f"s3://{BUCKET}/")
        key = url.removeprefix(f"{self.endpoint}/{_HTTP_AREA}/").partition("?")[0]
        return self.root / unquote(key)

    def s3_url(self, path):
        """The S3 URL of a URL from `put`, or of a local path, which is put first."""
        url = path if str(path).startswith(self.endpoint) else self.put(path)
        return f"s3://{BUCKET}/{self.path(url).relative_to(self.root).as_posix()}"

    @property
    def storage_options(self):
        return {"anon": True, "endpoint_url": self.endpoint}

    @property
    def requests(self):
        return len(self.log)

    @property
    def bytes_sent(self):
        return sum(request.size for request in self.log)

    def reset(self):
        """Forget the requests so far. Faults stay until `heal`."""
        self.log = []

    def fail(self, kind, *, times=None, after=0, path="", method=None, seconds=30.0):
        """Spoil requests whose path contains `path`: let `after` pass, then `times` (or all).

        `kind` is an HTTP status, or one of:

        drop          close the connection without an answer
        short         announce the whole body, send half, and close
        stall         say nothing for `seconds` (or until `heal`), then answer
        ignore_range  answer 200 with the whole file
        no_head       answer HEAD with 403, as a presigned URL does
        redirect      answer 302, to another path on this server (HTTP only)
        no_listing    answer 403 for a folder or ListObjectsV2
        signed        answer 403 unless the query holds SIGNATURE
        busy          answer 429, and ask for a wait of 7 s
        other_region  answer 301 unless the request is signed for OTHER_REGION (S3 only)
        """
        if not isinstance(kind, int) and kind not in FAULTS:
            raise ValueError(f"unknown fault {kind!r}; choose a status or one of {FAULTS}")
        count = float("inf") if times is None else times
        with self._lock:
            self._faults.append(_Fault(kind, count, after, path, method, seconds))

    def sign(self, url):
        """Make `url` behave like a presigned one, and return it with its signature."""
        key = self.path(url).relative_to(self.root).as_posix()
        self.fail("signed", path=key)
        self.fail("no_head", path=key)
        return f"{url}?{SIGNATURE}"

    def heal(self):
        """Remove all faults, release stalled requests, and let cellxr forget any rate limit."""
        forget_paces()
        with self._lock:
            self._faults = []
            self._healed.set()
            self._healed = threading.Event()

    def _admit(self, request):
        """Log a request, hold it if it is to stall, and return the kinds of fault it meets."""
        with self._lock:
            self.log.append(request)
            faults = [fault for fault in self._faults if fault.strikes(request)]
            healed = self._healed
        for fault in faults:
            if fault.kind == "stall":
                healed.wait(fault.seconds)
        return [fault.kind for fault in faults]


def forget_paces():
    if pace := sys.modules.get("cellxr._source.pace"):
        pace.forget_paces()


class Listener(ThreadingHTTPServer):
    request_queue_size = 1024
    hang_up = ConnectionError

    def handle_error(self, request, client_address):
        if not isinstance(sys.exception(), self.hang_up):  # clients may hang up at any time
            super().handle_error(request, client_address)


class QuietHandler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, format, *args):
        pass


class _Handler(QuietHandler):
    def do_GET(self):
        path, _, query = self.path.partition("?")
        headers = {name.lower(): value for name, value in self.headers.items()}
        self.entry = Request(self.command, unquote(path), query, headers)
        self.area, _, self.key = self.entry.path.lstrip("/").partition("/")
        self.faults = self.server.files._admit(self.entry)
        if "drop" in self.faults:
            self._hang_up()
        elif status := self._refusal():
            self._send_error(status)
        elif "redirect" in self.faults and self.area == _HTTP_AREA:
            location = self.path.replace(_HTTP_AREA, _REDIRECTED_AREA, 1)
            self._send(302, headers={"Location": location})
        else:
            self._send_content(self.server.files.root)

    do_HEAD = do_GET

    def _refusal(self):
        if "no_head" in self.faults and self.command == "HEAD":
            return 403
        if "signed" in self.faults and SIGNATURE not in self.entry.query:
            return 403
        if ".." in self.key.split("/") or self.key.startswith("/"):
            return 404
        if "busy" in self.faults:
            return 429
        if "other_region" in self.faults and OTHER_REGION not in self.headers["Authorization"]:
            return 301
        return next((kind for kind in self.faults if isinstance(kind, int)), None)

    def _send_content(self, root):
        target = root / self.key
        is_listing = not self.key if self.area == BUCKET else target.is_dir()
        if is_listing and "no_listing" in self.faults:
            self._send_error(403)
        elif is_listing and self.area == BUCKET:
            listing = list_objects(root, dict(parse_qsl(self.entry.query)))
            self._send(200, listing, {"Content-Type": "application/xml"})
        elif is_listing:
            page = _list_folder(target, self.entry.path)
            self._send(200, page, {"Content-Type": "text/html; charset=utf-8"})
        elif target.is_file() and not self.key.endswith("/"):
            self._send_file(target)
        else:
            self._send_error(404)

    def _send_file(self, path):
        stat = path.stat()
        headers = {
            "Content-Type": "application/octet-stream",
            "ETag": etag(stat),
            "Last-Modified": formatdate(stat.st_mtime, usegmt=True),
        }
        if self.headers["If-Match"] not in (None, "*", etag(stat), etag(stat).strip('"')):
            return self._send_error(412)
        status, span = 200, range(stat.st_size)
        if "ignore_range" not in self.faults:
            headers["Accept-Ranges"] = "bytes"
            asked = parse_range(self.headers["Range"], stat.st_size)
            if asked is not None and not asked:
                return self._send_error(416, {"Content-Range": f"bytes */{stat.st_size}"})
            if asked:
                status, span = 206, asked
                headers["Content-Range"] = f"bytes {span[0]}-{span[-1]}/{stat.st_size}"
        if self.command == "HEAD":
            return self._send(status, headers={**headers, "Content-Length": len(span)})
        with path.open("rb") as file:
            file.seek(span.start)
            return self._send(status, file.read(len(span)), headers)

    def _send_error(self, status, headers=None):
        code = _S3_ERROR_CODES.get(status, "Error")
        body = f"<Error><Code>{code}</Code><Message>{code}</Message></Error>".encode()
        headers = {"Content-Type": "application/xml", **(headers or {})}
        if "busy" in self.faults:
            headers["Retry-After"] = 7
        if status == 301:
            headers["x-amz-bucket-region"] = OTHER_REGION
        self._send(status, body, headers)

    def _send(self, status, body=b"", headers=None):
        headers = {"Content-Length": len(body), **(headers or {})}
        if self.command == "HEAD":
            body = b""
        cut_short = "short" in self.faults and bool(body)
        if cut_short:
            body = body[: len(body) // 2]
        # Logged before it is sent, so the log is complete by the time the client returns.
        self.entry.status, self.entry.size = status, len(body)
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(body)
        if cut_short:
            self._hang_up()

    def _hang_up(self):
        self.close_connection = True
        self.connection.shutdown(socket.SHUT_WR)


def etag(stat):
    return f'"{stat.st_mtime_ns:x}{stat.st_size:x}"'


def parse_range(header, size):
    """The bytes that a Range header asks for: None if it is to be ignored, empty if unmet."""
    match = re.fullmatch(r"bytes=(\d*)-(\d*)", header or "")
    if not match or not any(match.groups()):
        return None
    first, last = match.groups()
    if not first:
        return range(max(size - int(last), 0), size)
    if last and int(last) < int(first):
        return None
    return range(int(first), min(int(last) + 1, size) if last else size)


def _list_folder(folder, url_path):
    names = [child.name + "/" * child.is_dir() for child in sorted(folder.iterdir())]
    base = url_path.rstrip("/")
    links = [f'<a href="{quote(f"{base}/{name}")}">{html.escape(name)}</a>' for name in names]
    return "\n".join(["<!DOCTYPE html><html><body>", *links, "</body></html>"]).encode()


def list_objects(root, query):
    """One page of ListObjectsV2."""
    prefix, delimiter = query.get("prefix", ""), query.get("delimiter", "")
    entries = {}  # key -> its file, or None for a common prefix
    for path in (root / prefix.rpartition("/")[0].lstrip("/")).rglob("*"):
        key = path.relative_to(root).as_posix()
        if key.startswith(prefix) and path.is_file():
            if delimiter and (end := key.find(delimiter, len(prefix))) >= 0:
                entries[key[: end + len(delimiter)]] = None
            else:
                entries[key] = path
    keys = sorted(entries)
    start = int(query.get("continuation-token", 0))
    stop = start + min(int(query.get("max-keys", 1000)), 1000)
    parts = [_describe_object(key, entries[key]) for key in keys[start:stop]]
    parts.append(f"<Name>{BUCKET}</Name><KeyCount>{len(parts)}</KeyCount>")
    parts.append(f"<IsTruncated>{str(stop < len(keys)).lower()}</IsTruncated>")
    if stop < len(keys):
        parts.append(f"<NextContinuationToken>{stop}</NextContinuationToken>")
    return f"<ListBucketResult>{''.join(parts)}</ListBucketResult>".encode()


def _describe_object(key, path):
    if path is None:
        return f"<CommonPrefixes><Prefix>{html.escape(key)}</Prefix></CommonPrefixes>"
    stat = path.stat()
    modified = datetime.fromtimestamp(stat.st_mtime, UTC)
    return (
        f"<Contents><Key>{html.escape(key)}</Key><Size>{stat.st_size}</Size>"
        f"<LastModified>{modified:%Y-%m-%dT%H:%M:%S}.000Z</LastModified>"
        f"<ETag>{etag(stat)}</ETag><StorageClass>STANDARD</StorageClass></Contents>"
    )
