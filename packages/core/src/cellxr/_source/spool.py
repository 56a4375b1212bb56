"""Collects a stream that cannot seek: in memory while it is small, then in a temporary file."""

from __future__ import annotations

import mmap
import tempfile
from typing import IO, TYPE_CHECKING

from cellxr._base.errors import SourceError

if TYPE_CHECKING:
    from cellxr._source.file import Buffer

IN_MEMORY_BYTES = 32 << 20


class Spool:
    def __init__(self) -> None:
        self._pieces: list[Buffer] = []
        self._size = 0
        self._file: IO[bytes] | None = None

    def __enter__(self) -> Spool:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._file is not None:
            self._file.close()

    def write(self, piece: Buffer) -> None:
        self._pieces.append(piece)
        self._size += len(piece)
        if self._size <= IN_MEMORY_BYTES:
            return
        try:
            self._file = self._file or tempfile.TemporaryFile(prefix="cellxr-")  # noqa: SIM115
            self._file.writelines(self._pieces)
            self._file.flush()
        except OSError as error:
            raise SourceError(
                f"cannot be copied to a temporary file ({error.strerror})",
                remedy="Point TMPDIR to a folder with more room.",
            ) from None
        self._pieces.clear()

    def finish(self) -> memoryview:
        """All that was written. A temporary file has no name, and lives as long as this map."""
        if self._file is None:
            return memoryview(b"".join(self._pieces))
        return memoryview(mmap.mmap(self._file.fileno(), 0, access=mmap.ACCESS_READ))

    def detach(self) -> IO[bytes] | None:
        """Hand over the temporary file, if there is one, in place of `finish`."""
        file, self._file = self._file, None
        return file
