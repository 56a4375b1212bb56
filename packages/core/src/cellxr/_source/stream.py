"""A file object that the user opened."""

from __future__ import annotations

import io
import threading
from typing import Any

from cellxr._base.errors import SourceError, UsageError, redact
from cellxr._source.file import BaseFile, File, from_spool
from cellxr._source.ranges import STREAM_BYTES
from cellxr._source.spool import Spool

# Several datasets may share one file object, and so its position.
_position_lock = threading.RLock()


def from_stream(stream: Any) -> File:
    name = getattr(stream, "name", None)
    label = redact(name) if isinstance(name, str) else f"<{type(stream).__name__}>"
    if isinstance(stream, io.TextIOBase):
        raise UsageError("is open as text", file=label, remedy='Open it with mode "rb".')
    if hasattr(stream, "seek") and getattr(stream, "seekable", lambda: True)():
        return StreamFile(stream, label)
    with Spool() as spool:
        while piece := stream.read(STREAM_BYTES):
            spool.write(piece)
        return from_spool(spool, label)


class StreamFile(BaseFile):
    def __init__(self, stream: Any, label: str) -> None:
        super().__init__(label, label.rpartition("/")[2])
        self._stream = stream
        with _position_lock:
            position = stream.tell()
            stream.seek(0, io.SEEK_END)
            self._size = stream.tell()
            stream.seek(position)

    @property
    def size(self) -> int:
        return self._size

    def read_range(self, start: int, stop: int) -> bytes:
        if self._stream is None:
            problem = "a lazy dataset on this kind of open file cannot be pickled"
            raise SourceError(problem, file=self.label, remedy="Open it by its path or URL.")
        data, size = b"", min(stop, self._size) - start
        try:
            with _position_lock:
                position = self._stream.tell()
                self._stream.seek(start)
                while len(data) < size and (more := self._stream.read(size - len(data))):
                    data += more
                self._stream.seek(position)
        except (OSError, ValueError) as error:
            remedy = "Keep the file open while you use the dataset, or pass its path."
            raise SourceError(f"cannot be read ({error})", file=self.label, remedy=remedy) from None
        return data

    def __getstate__(self) -> dict[str, Any]:
        # Most open files cannot be pickled. Reading the copy raises, but pickling must not: a
        # dataset that was loaded no longer needs its file.
        return (
            self.__dict__
            if isinstance(self._stream, io.BytesIO)
            else self.__dict__ | {"_stream": None}
        )
