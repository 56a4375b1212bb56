"""The `tenx-h5` writer: Cell Ranger 3's HDF5 matrix."""

from __future__ import annotations

import io
from typing import Any

import numpy as np
from cellxr.plugin import Array, Content, Output, Writer, parallel_map

from cellxr_tenx._write.common import UnfitError, as_text, features_of, matrix_of, report_losses

#: Cell Ranger's own chunk length.
CHUNK_ENTRIES = 80_000
#: The further feature columns that Cell Ranger writes.
_TAGS = ("genome", "interval", "pattern", "read", "sequence")


class TenxH5Writer(Writer):
    name = "tenx-h5"
    description = "Cell Ranger 3's HDF5 matrix: counts, barcodes and features"
    suffixes = (".h5",)
    compressions = ("gzip", "none")
    layouts = ("cell",)

    def write(self, content: Content, output: Output) -> None:
        import h5py

        matrix, features = matrix_of(content, self.name), features_of(content)
        tags = {"genome": [""] * len(features.ids)}
        tags |= {name: as_text(content.var[name].load()) for name in _TAGS if name in content.var}
        columns = {"id": features.ids, "name": features.names, "feature_type": features.types}
        texts = {f"features/{name}": column for name, column in (columns | tags).items()}
        texts |= {"features/_all_tag_keys": list(tags), "barcodes": as_text(content.cells)}
        is_compressed = output.compression == "gzip"
        with _GuardedFile(output.path, "w+") as disk, h5py.File(disk, "w") as file:
            file.attrs.update(filetype="matrix", version=2)
            group = file.create_group("matrix")
            for name, text in texts.items():
                compression = "gzip" if is_compressed and text else None
                group.create_dataset(name, data=_ascii(text, name, output), compression=compression)
            group["shape"] = np.array(matrix.shape[::-1], np.int32)
            _write_matrix(group, matrix, output, is_compressed, disk)
        disk.raise_if_failed()
        report_losses(content, output, self.name, {*features.held, *tags})


class _GuardedFile(io.FileIO):
    """HDF5 does not recover from a failed write, so the error is kept until it can be raised."""

    _error: OSError | None = None

    def write(self, data: Any) -> int:
        view, done = memoryview(data).cast("B"), 0
        while done < len(view) and self._error is None:
            done += self._guarded(super().write, view[done:])
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        return self._guarded(super().truncate, size)

    def _guarded(self, method: Any, argument: Any) -> int:
        try:
            return int(method(argument))
        except OSError as error:
            self._error = self._error or error.with_traceback(None)
            return 0

    def raise_if_failed(self) -> None:
        if self._error is not None:
            raise self._error


def _ascii(text: list[str], name: str, output: Output) -> np.ndarray:
    """Cell Ranger stores ASCII, with XML character references for all else."""
    if "\0" in (joined := "".join(text)):
        remedy = "Change the labels, or write .h5ad or .zarr."
        raise UnfitError("a label holds a NUL character", element=name, remedy=remedy)
    if not joined.isascii():
        first = next(label for label in text if not label.isascii())
        escaped = first.encode("ascii", "xmlcharrefreplace").decode()
        output.warn(name, f"only ASCII is stored, so other readers show {first!r} as {escaped!r}")
    return np.array([label.encode("ascii", "xmlcharrefreplace") for label in text], "S")


def _write_matrix(
    group: Any, matrix: Array, output: Output, is_compressed: bool, disk: _GuardedFile
) -> None:
    # Readers expect numbers of at least 32 bits.
    smallest = np.float32 if matrix.dtype.kind == "f" else np.int32
    dtype = matrix.dtype if matrix.dtype.itemsize >= 4 else np.dtype(smallest)
    data = _Appender(group, "data", dtype, is_compressed)
    indices, indptr = (_Appender(group, n, np.int64, is_compressed) for n in ("indices", "indptr"))
    indptr.append(np.zeros(1, np.int64))
    entries = 0
    for block in output.blocks(matrix, sparse=True):
        disk.raise_if_failed()
        data.append(block.data)
        indices.append(block.indices)
        indptr.append(block.indptr[1:].astype(np.int64) + entries)
        entries += block.nnz
    for appender in (data, indices, indptr):
        appender.finish()


class _Appender:
    """Appends whole chunks, compressed here on all cores, since HDF5 would use only one."""

    def __init__(self, group: Any, name: str, dtype: Any, is_compressed: bool) -> None:
        self._group, self._name, self._is_compressed = group, name, is_compressed
        self._waiting = np.empty(0, dtype)
        self._dataset: Any = None

    def append(self, values: np.ndarray) -> None:
        values = np.concatenate([self._waiting, values], dtype=self._waiting.dtype)
        whole = len(values) - len(values) % CHUNK_ENTRIES
        self._waiting = values[whole:].copy()
        if whole:
            start = self._grow(whole, CHUNK_ENTRIES)
            chunks = parallel_map(self._encoded, values[:whole].reshape(-1, CHUNK_ENTRIES))
            for number, chunk in enumerate(chunks):
                self._dataset.id.write_direct_chunk((start + number * CHUNK_ENTRIES,), chunk)

    def finish(self) -> None:
        start = self._grow(len(self._waiting), max(len(self._waiting), 1))
        self._dataset[start:] = self._waiting

    def _grow(self, count: int, chunk_length: int) -> int:
        if self._dataset is None:
            filters = {"compression": "gzip", "shuffle": True} if self._is_compressed else {}
            self._dataset = self._group.create_dataset(
                self._name,
                (0,),
                self._waiting.dtype,
                maxshape=(None,),
                chunks=(chunk_length,),
                **filters,
            )
        start = len(self._dataset)
        self._dataset.resize((start + count,))
        return start

    def _encoded(self, chunk: np.ndarray) -> bytes:
        from isal import isal_zlib

        if not self._is_compressed:
            return chunk.tobytes()
        shuffled = chunk.view(np.uint8).reshape(len(chunk), -1).T
        return isal_zlib.compress(shuffled.tobytes(), 2)
