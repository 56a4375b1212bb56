"""Files and folders of this machine.

fsspec resolves their paths. The bytes are read here, since fsspec's `cat_file` allocates and
copies where `readinto` fills the result, and it cannot tell that a file was replaced.
"""

from __future__ import annotations

import io
import mmap
import os
import stat
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path

import numpy as np

from cellxr._base.cache import Cache
from cellxr._base.errors import ChangedError, NotFoundError, RefusedError, SourceError
from cellxr._source.fetch import reading_structure
from cellxr._source.file import BaseFile
from cellxr._source.folder import BaseFolder, Listing

#: Each read opens the file, which a network file system makes slow. So structure is read by pages.
PAGE_BYTES = 16 << 10
CACHED_PAGES = 128
#: If the file server's clock is wrong, a folder with more files than this is not checked for files
#: written after it was opened.
MAX_DATED_FILES = 100_000


class _OpeningTime:
    """When a folder was opened, to tell the files that were written afterwards."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._value = folder, time.time_ns()
        #: Modification times that were already in the future when first seen. They come from a
        #: clock that runs ahead, and do not mean that a file is new.
        self._early_stamps: set[int] | None = None

    def is_before(self, stamp: int) -> bool:
        """Whether a file with this time of modification was written after the opening."""
        if stamp <= self._value:
            return False
        if stamp <= time.time_ns():
            return stamp not in (self._early_stamps or ())
        # A time in the future means that the file server's clock is ahead. Note the times of the
        # other files now: once our clock passes them, they would look newly written.
        if self._early_stamps is None:
            stamps = list(islice(_stamps_below(self._folder), MAX_DATED_FILES))
            self._early_stamps = {found for found in stamps if found > self._value}
            if len(stamps) == MAX_DATED_FILES:
                self._value = sys.maxsize
        return False


def _stamps_below(folder: Path) -> Iterator[int]:
    for parent, _, names in os.walk(folder):
        for name in names:
            with suppress(OSError):
                yield Path(parent, name).stat().st_mtime_ns


class LocalFile(BaseFile):
    def __init__(self, path: str | os.PathLike[str], *, opened: _OpeningTime | None = None) -> None:
        self.path = os.fspath(path)
        super().__init__(self.path, os.path.basename(self.path))  # noqa: PTH119
        self._opening = opened
        self._version: tuple[int, int] | None = None

    @property
    def size(self) -> int:
        if self._version is None:
            self.check_unchanged()
        assert self._version is not None
        return self._version[0]

    def check_unchanged(self) -> None:
        with self._translating_errors():
            self._compare(Path(self.path).stat())

    def _compare(self, status: os.stat_result) -> None:
        if not stat.S_ISREG(status.st_mode):
            raise NotFoundError("is not a regular file", file=self.label)
        version = (status.st_size, status.st_mtime_ns)
        if self._version is None:
            if self._opening and self._opening.is_before(status.st_mtime_ns):
                raise ChangedError("was written after the dataset was opened", file=self.label)
            self._version = version
        elif version != self._version:
            raise ChangedError("has changed since it was opened", file=self.label)

    @contextmanager
    def _opened(self) -> Iterator[io.FileIO]:
        if self._version is None:
            self.check_unchanged()  # before `open`, which would wait for ever on a pipe
        with self._translating_errors(), io.FileIO(self.path) as stream:
            yield stream
            self._compare(os.fstat(stream.fileno()))

    @contextmanager
    def _translating_errors(self) -> Iterator[None]:
        try:
            yield
        except SourceError:
            raise
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            if self._version is not None:
                raise ChangedError("was removed after it was opened", file=self.label) from None
            raise NotFoundError("no such file", file=self.label) from None
        except PermissionError:
            raise RefusedError("permission denied", file=self.label) from None
        except OSError as error:
            problem = f"cannot be read ({error.strerror})"
            raise SourceError(problem, file=self.label, remedy="Check the disk.") from None

    def enable_read_ahead(self, size: int) -> None:
        self._memo.get("pages", lambda: Cache(CACHED_PAGES, is_for_opening=True))

    def read_range(self, start: int, stop: int) -> bytes:
        number, offset = divmod(start, PAGE_BYTES)
        pages = self._memo.peek("pages") if reading_structure.get() else None
        if pages is None or offset + stop - start > PAGE_BYTES:
            return self._read_uncached(start, stop)
        base = start - offset
        page = pages.get(number, lambda: self._read_uncached(base, base + PAGE_BYTES))
        return page[offset : offset + max(0, stop - start)]

    def _read_uncached(self, start: int, stop: int) -> bytes:
        size = max(0, min(stop, self.size) - start)
        with self._opened() as stream:
            stream.seek(start)
            data = stream.read(size)
            while len(data) < size and (more := stream.read(size - len(data))):
                data += more
        return data

    def read_into(self, start: int, out: memoryview) -> int:
        filled = 0
        with self._opened() as stream:
            stream.seek(start)
            while filled < len(out) and (count := stream.readinto(out[filled:])):
                filled += count
        return filled

    def memory_map(self) -> np.ndarray:
        self.check_unchanged()
        if self.size == 0:
            return np.empty(0, np.uint8)
        with self._opened() as stream:
            return np.frombuffer(mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ), np.uint8)


class LocalFolder(BaseFolder):
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        super().__init__(str(self.path), self.path.name)
        self._opening = _OpeningTime(self.path)

    def _file(self, path: str) -> BaseFile:
        return LocalFile(os.path.join(self.label, path), opened=self._opening)  # noqa: PTH118

    def _list(self, path: str) -> Listing:
        try:
            with os.scandir(self.path / path) as scan:
                entries = sorted((entry.name, entry.is_dir()) for entry in scan)
        except (FileNotFoundError, NotADirectoryError):
            entries = []
        except OSError as error:
            kind = RefusedError if isinstance(error, PermissionError) else SourceError
            raise kind(f"cannot be listed ({error.strerror})", file=str(self.path / path)) from None
        return Listing(
            [name for name, is_folder in entries if not is_folder],
            [name for name, is_folder in entries if is_folder],
        )
