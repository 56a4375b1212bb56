"""HDF5 through h5py, with the chunks compressed here since its filters use one core."""

from __future__ import annotations

import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import deflate
import h5py
import numpy as np

from cellxr_anndata._write.store import Attrs, Chunks, Store

GZIP_LEVEL = 2
#: An attribute with more names than this needs the newer kind of group.
_MOST_NAMES = 4000
_TEXT = h5py.string_dtype()


class _Disk(io.FileIO):
    """Hides a failed write from HDF5, which could then neither close the file nor exit cleanly."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while rest and self.failure is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error.with_traceback(None)
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0

    def check(self) -> None:
        if self.failure is not None:
            raise self.failure


@contextmanager
def hdf5_store(path: Path, compression: str) -> Iterator[Store]:
    with _Disk(path, "w+") as disk:
        try:
            # Keeping the metadata together saves a remote reader requests.
            with h5py.File(disk, "w", meta_block_size=32 << 10) as file:
                yield _Hdf5Store(file, disk, compression == "gzip")
        finally:
            disk.check()


class _Hdf5Store(Store):
    unfit_in_names = re.compile(r"[/\0\ud800-\udfff]|\A\.{0,2}\Z")
    unfit_in_text = re.compile(r"[\0\ud800-\udfff]")

    def __init__(self, file: h5py.File, disk: _Disk, compresses: bool) -> None:
        self._file, self._disk, self._compresses = file, disk, compresses

    def group(self, path: str, attrs: Attrs) -> None:
        is_wide = len(attrs.get("column-order", ())) > _MOST_NAMES
        _mark(self._file.create_group(path, track_order=is_wide) if path else self._file, attrs)

    def whole(self, path: str, values: np.ndarray, attrs: Attrs) -> None:
        self._disk.check()
        stored = values.astype(_stored_type(values.dtype), copy=False)
        _mark(self._file.create_dataset(path, data=stored, dtype=_stored_type(values.dtype)), attrs)

    def null(self, path: str, attrs: Attrs) -> None:
        _mark(self._file.create_dataset(path, data=h5py.Empty("f")), attrs)

    def chunked(self, path: str, dtype: np.dtype, chunk: tuple[int, ...]) -> Chunks:
        filters = {"compression": "gzip", "compression_opts": GZIP_LEVEL, "shuffle": True}
        dataset = self._file.create_dataset(
            path,
            (0, *chunk[1:]),
            dtype,
            maxshape=(None, *chunk[1:]),
            chunks=chunk,
            **(filters if self._compresses else {}),
        )
        return _Hdf5Chunks(dataset, self._disk, self._compresses)


class _Hdf5Chunks(Chunks):
    def __init__(self, dataset: h5py.Dataset, disk: _Disk, compresses: bool) -> None:
        self._dataset, self._disk, self._compresses = dataset, disk, compresses

    def encode(self, chunk: np.ndarray) -> Any:
        raw = chunk.reshape(-1).view(np.uint8)
        if not self._compresses:
            return raw
        shuffled = np.ascontiguousarray(raw.reshape(-1, chunk.itemsize).T).reshape(-1)
        return deflate.zlib_compress(shuffled, GZIP_LEVEL)

    def extend(self, encoded: list[Any]) -> None:
        start, (step, *row) = len(self._dataset), self._dataset.chunks
        self._dataset.resize(start + step * len(encoded), axis=0)
        for number, data in enumerate(encoded):
            self._dataset.id.write_direct_chunk((start + number * step, *[0] * len(row)), data)
            self._disk.check()

    def finish(self, length: int, attrs: Attrs) -> None:
        self._dataset.resize(length, axis=0)
        _mark(self._dataset, attrs)


def _stored_type(dtype: np.dtype) -> np.dtype:
    if dtype.names:
        fields = ((name, dtype[name]) for name in dtype.names)
        return np.dtype([(name, _stored_type(kind.base), kind.shape) for name, kind in fields])
    return _TEXT if dtype.kind in "OU" else dtype


def _mark(node: h5py.HLObject, attrs: Attrs) -> None:
    for name, value in attrs.items():
        node.attrs[name] = np.array(value, _TEXT) if name == "column-order" else value
