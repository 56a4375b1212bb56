"""A stand-in for a bucket: an fsspec file system that counts the bytes that it serves."""

from __future__ import annotations

import uuid
from pathlib import Path
from typing import Any

import fsspec

_PROTOCOL = "cellxr-testing"
_buckets: dict[str, Bucket] = {}


class Bucket:
    """Serves a local folder under URLs that do not give away where it is."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.sizes: list[int] = []  # a list, since `append` is thread-safe and `+=` is not
        self._name = uuid.uuid4().hex
        _buckets[self._name] = self
        fsspec.register_implementation(_PROTOCOL, _FileSystem, clobber=True)

    def url(self, name: str) -> str:
        return f"{_PROTOCOL}://{self._name}/{name}"

    def take_count(self) -> int:
        """The bytes served since the last call."""
        sizes, self.sizes = self.sizes, []
        return sum(sizes)


def _locate(path: str) -> tuple[Bucket, Path]:
    name, _, inner = path.removeprefix(f"{_PROTOCOL}://").partition("/")
    return _buckets[name], _buckets[name].folder / inner


class _FileSystem(fsspec.AbstractFileSystem):
    protocol = _PROTOCOL

    def info(self, path: str, **options: Any) -> dict[str, Any]:
        local = _locate(path)[1]
        kind = "directory" if local.is_dir() else "file"
        return {"name": path, "size": local.stat().st_size, "type": kind}

    def ls(self, path: str, detail: bool = True, **options: Any) -> list[Any]:
        names = [f"{path.rstrip('/')}/{child.name}" for child in _locate(path)[1].iterdir()]
        return [self.info(name) for name in names] if detail else names

    def cat_file(
        self, path: str, start: int | None = None, end: int | None = None, **options: Any
    ) -> bytes:
        bucket, local = _locate(path)
        first, last, _ = slice(start, end).indices(local.stat().st_size)
        with local.open("rb") as file:
            file.seek(first)
            data = file.read(max(0, last - first))
        bucket.sizes.append(len(data))
        return data
