"""A read-only S3 endpoint on loopback with a bucket's latency and bandwidth, which counts.

It runs in its own process, and sends with sendfile so as to leave the cores to its client.
"""

import asyncio
import json
import subprocess
import sys
import time
import urllib.request
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from email.utils import formatdate
from http import HTTPStatus
from pathlib import Path
from urllib.parse import parse_qsl, unquote

import aiohttp

from tests.support.servers import etag, list_objects, parse_range

LATENCY = 0.030  # seconds before each answer
BANDWIDTH = 80e6  # bytes per second on each connection
CONNECTIONS = 64  # as many as cellxr uses by default

_PIECE = 512 * 1024
_TOTALS = "/_totals"


@contextmanager
def serve(root: Path) -> Iterator[str]:
    """Serve `root` as any bucket, and give the endpoint's URL."""
    command = [sys.executable, "-m", __name__, str(root)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        yield f"http://127.0.0.1:{int(process.stdout.readline())}"


def totals(endpoint: str) -> dict[str, int]:
    """The requests answered, and the bytes of their bodies, since the endpoint started."""
    with urllib.request.urlopen(endpoint + _TOTALS) as response:
        return json.load(response)


def replay(endpoint: str, root: Path, requests: int, size: int) -> float:
    """The seconds that so many equal requests take, on `CONNECTIONS` connections."""
    each = max(size // requests, 1)
    with (root / "wire.bin").open("wb") as file:
        file.truncate(each)

    async def fetch(session: aiohttp.ClientSession) -> None:
        async with session.get(f"{endpoint}/bucket/wire.bin") as response:
            await response.read()

    async def fetch_all() -> float:
        async with aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=CONNECTIONS)
        ) as session:
            start = time.perf_counter()
            await asyncio.gather(*(fetch(session) for _ in range(requests)))
            return time.perf_counter() - start

    return asyncio.run(fetch_all())


class _Bucket:
    def __init__(self, root: Path) -> None:
        self.root = root
        self.totals = {"requests": 0, "bytes": 0}

    async def converse(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with closing(writer), suppress(ConnectionError, asyncio.IncompleteReadError):
            while True:
                first, *lines = (await reader.readuntil(b"\r\n\r\n")).decode().split("\r\n")
                method, target, _ = first.split(" ")
                headers = dict(line.lower().split(": ", 1) for line in lines if ": " in line)
                await self._answer(writer, method, target, headers.get("range"))

    async def _answer(
        self, writer: asyncio.StreamWriter, method: str, target: str, wanted: str | None
    ) -> None:
        if target == _TOTALS:
            _send(writer, method, 200, json.dumps(self.totals).encode())
            return
        self.totals["requests"] += 1
        await asyncio.sleep(LATENCY)
        path, _, query = target.partition("?")
        key = unquote(path).lstrip("/").partition("/")[2]
        file = (self.root / key).resolve()
        if not key:
            listing = list_objects(self.root, dict(parse_qsl(query)))
            self.totals["bytes"] += _send(writer, method, 200, listing)
        elif file.is_relative_to(self.root) and file.is_file():
            await self._send_file(writer, method, file, wanted)
        else:
            _send(writer, method, 404, b"<Error><Code>NoSuchKey</Code></Error>")

    async def _send_file(
        self, writer: asyncio.StreamWriter, method: str, path: Path, wanted: str | None
    ) -> None:
        stat = path.stat()
        headers = {"ETag": etag(stat), "Last-Modified": formatdate(stat.st_mtime, usegmt=True)}
        span = parse_range(wanted, stat.st_size)
        if span is None:
            status, span = 200, range(stat.st_size)
        elif span:
            status = 206
            headers["Content-Range"] = f"bytes {span[0]}-{span[-1]}/{stat.st_size}"
        else:
            _send(writer, method, 416, b"<Error><Code>InvalidRange</Code></Error>")
            return
        writer.write(_head(status, len(span), headers))
        if method != "HEAD":
            await self._send_paced(writer, path, span)

    async def _send_paced(self, writer: asyncio.StreamWriter, path: Path, span: range) -> None:
        loop = asyncio.get_running_loop()
        due = loop.time()
        with path.open("rb") as file:
            for offset in span[::_PIECE]:
                size = min(_PIECE, span.stop - offset)
                due += size / BANDWIDTH
                if (wait := due - loop.time()) > 0.0005:  # the loop sleeps whole milliseconds
                    await asyncio.sleep(wait)
                if writer.is_closing():
                    raise ConnectionResetError
                self.totals["bytes"] += size
                await loop.sendfile(writer.transport, file, offset, size)


def _head(status: int, length: int, headers: dict[str, str]) -> bytes:
    lines = [f"HTTP/1.1 {status} {HTTPStatus(status).phrase}", f"Content-Length: {length}"]
    lines += [f"{name}: {value}" for name, value in headers.items()]
    return "\r\n".join([*lines, "", ""]).encode()


def _send(writer: asyncio.StreamWriter, method: str, status: int, body: bytes) -> int:
    sent = b"" if method == "HEAD" else body
    writer.write(_head(status, len(body), {}) + sent)
    return len(sent)


async def _main(root: Path) -> None:
    server = await asyncio.start_server(_Bucket(root).converse, "127.0.0.1", 0, backlog=1024)
    print(server.sockets[0].getsockname()[1], flush=True)
    await asyncio.to_thread(sys.stdin.read)  # ends when the parent closes the pipe, or dies


if __name__ == "__main__":
    asyncio.run(_main(Path(sys.argv[1]).resolve()))
