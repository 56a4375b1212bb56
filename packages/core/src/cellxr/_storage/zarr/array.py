"""A Zarr array, with its axes in their declared order and its text decoded."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from cellxr._array.runs import Selection, shape_of
from cellxr._base.allocation import allocate
from cellxr._base.cache import Cache
from cellxr._base.errors import FormatError, blaming
from cellxr._base.report import warn
from cellxr._base.threads import concurrently
from cellxr._source.file import File
from cellxr._source.internal import internal
from cellxr._storage.hierarchy import StoredArray
from cellxr._storage.zarr.chunks import ZarrChunks
from cellxr._storage.zarr.metadata import parse_array
from cellxr._storage.zarr.store import CONSOLIDATE, Node, Store, read_document
from cellxr._storage.zarr.text import decode_fixed_text, decoded_dtype


class ZarrArray(StoredArray):
    """Puts the stored axes in order, decodes text, and checks why a chunk is absent."""

    def __init__(self, store: Store, name: str, node: Node, *, expect_all_chunks: bool) -> None:
        self._store, self._node, self._expect_all_chunks = store, node, expect_all_chunks
        self._spec = parse_array(node.document)
        encoding = self._spec.encoding
        self.name, self.attrs, self.shape = name, node.attrs, self._spec.shape
        self.dtype, self.chunks = decoded_dtype(encoding.dtype), encoding.chunks
        self._chunks = ZarrChunks(store.folder, name, self._spec, self._on_absent)
        #: For each axis of the array, its position among the stored axes.
        self._stored_axes = np.argsort(encoding.order).tolist()
        self.scan_axis = encoding.order[self._chunks.scan_axis] if self.shape else 0
        self._is_verified = node.file is not None or store.has_only_copies
        self._memo = Cache()

    @property
    def grain(self) -> tuple[int, ...]:
        return tuple(self._chunks.grain[axis] for axis in self._stored_axes)

    def read(self, selection: Selection) -> np.ndarray:
        with blaming(self._store.folder.label, self.name):
            if self._is_verified or 0 in shape_of(selection):
                return self._read(selection)
            # Check the metadata while reading, to save a round trip. Its error is raised first.
            steps: list[Callable[[], Any]] = [self._own_file, lambda: self._read(selection)]
            values = concurrently(lambda step: step(), steps, enabled=self._store.folder.is_remote)
            self._is_verified = True
            return values[1]

    def prefetch_tasks(self) -> list[Callable[[], Any]]:
        if not self._store.folder.is_remote:
            return []
        return [*([] if self._is_verified else [self._own_file]), *self._chunks.prefetch_tasks()]

    def _read(self, selection: Selection) -> np.ndarray:
        encoding = self._spec.encoding
        if encoding.dtype.itemsize == 0:
            values = allocate(shape_of(selection), self.dtype)
            values[...] = decode_fixed_text(encoding.fill)
            return values
        values = self._chunks.read(tuple(selection[axis] for axis in encoding.order))
        return decode_fixed_text(values).transpose(self._stored_axes)

    def _own_file(self) -> File | None:
        """The array's metadata file, which must agree with the consolidated copy."""
        return self._node.file or self._memo.get("file", self._find_own_file)

    def _find_own_file(self) -> File | None:
        file = self._store.array_file(self.name)
        if file is not None and not self._spec.reads_like(parse_array(read_document(file))):
            self._store.check_unchanged()
            raise FormatError(
                "was rewritten after the store's metadata was consolidated", remedy=CONSOLIDATE
            )
        return file

    def _on_absent(self, keys: list[str], count: int) -> None:
        """A store that was deleted, or is being rewritten, must not read as the fill value."""
        if not self._store.has_only_copies and (file := self._own_file()) is not None:
            internal(file).check_unchanged()
        else:
            self._store.check_unchanged()
            if not self._store.has_only_copies:
                raise FormatError(
                    "is in the consolidated metadata, but its own metadata and chunks are missing",
                    remedy=f"Get a complete copy. If it was deleted on purpose: {CONSOLIDATE}",
                )
        if self._expect_all_chunks:
            which = ", ".join(keys) + (", ..." if count > len(keys) else "")
            subject = f"chunk {which} is" if count == 1 else f"{count:,} chunks ({which}) are"
            message = (
                f"{subject} missing, so this copy is incomplete and the values there read as the "
                f"fill value {self._spec.encoding.fill.item()!r}. Get a complete copy of the store."
            )
            warn(self._store.folder.label, self.name, message, severity="error")
