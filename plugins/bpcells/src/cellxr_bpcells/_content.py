"""One stored matrix as a dataset."""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any, Literal

import numpy as np
from cellxr.plugin import (
    Array,
    CompressedMatrix,
    Content,
    Runs,
    concurrently,
    orient,
    parallel_map,
    warn,
)

from cellxr_bpcells._packed import PackedArray, stream_parts
from cellxr_bpcells._stores import Store

_VERSION = re.compile(r"(packed|unpacked)-(uint|float|double)-matrix-v([12])")
_VALUE_TYPES = {"uint": np.uint32, "float": np.float32, "double": np.float64}
_LAYOUTS: dict[str, Literal["csr", "csc"]] = {"row": "csr", "col": "csc"}
ENTRIES_PER_TASK = 1 << 20


def content_of(store: Store, cells_in_rows: bool | None) -> Content:
    # Opened here and not lazily, since the core would skip a part that fails.
    tasks: list[Callable[[], Any]] = [
        partial(_matrix, store),
        partial(store.first_labels, "row_names"),
        partial(store.first_labels, "col_names"),
    ]
    matrix, first_rows, first_columns = _run(store, tasks)
    rows, columns = (
        store.labels(name, count) or count
        for name, count in zip(("row_names", "col_names"), matrix.shape, strict=True)
    )
    orientation = orient(
        store.label,
        matrix.shape,
        cells_in_rows=cells_in_rows,
        row_labels=first_rows,
        column_labels=first_columns,
        element=store.path,
    )
    cells, genes = orientation.cells_and_genes(rows, columns)
    if isinstance(cells, int) != isinstance(genes, int):
        lacking = "cells" if isinstance(cells, int) else "genes"
        warn(store.label, store.path, f"the {lacking} have no labels, so they are numbered")
    counts = matrix if orientation.cells_in_rows else matrix.T
    return Content(cells=cells, genes=genes, X=counts, attrs=orientation.attrs)


def _run(store: Store, tasks: list[Callable[[], Any]]) -> list[Any]:
    return concurrently(lambda task: task(), tasks, enabled=store.is_remote)


def _matrix(store: Store) -> CompressedMatrix:
    """The matrix with its rows and columns as stored."""
    if (version := _VERSION.fullmatch(store.version)) is None:
        raise store.fault("version", f"{store.version} is not supported", "Upgrade cellxr.")
    is_packed, value_type, is_v1 = version[1] == "packed", version[2], version[3] == "1"
    packed = ["index", "val"][: 1 + (value_type == "uint")] if is_packed else []
    types: dict[str, Any] = {"shape": np.uint32, "idxptr": np.uint32 if is_v1 else np.uint64}
    for name, dtype in (("index", np.uint32), ("val", _VALUE_TYPES[value_type])):
        types |= stream_parts(name, has_offsets=not is_v1) if name in packed else {name: dtype}
    tasks = [partial(store.numbers, name, dtype) for name, dtype in types.items()]
    order, *arrays = _run(store, [partial(store.word, "storage_order"), *tasks])
    parts: dict[str, Array] = dict(zip(types, arrays, strict=True))
    if order not in _LAYOUTS:
        raise store.fault("storage_order", f"should be 'row' or 'col', not {order[:20]!r}")
    if parts["shape"].shape != (2,):
        raise store.fault("shape", f"should be two numbers, not {parts['shape'].shape[0]:,}")
    shape, pointers = parts["shape"].load().tolist(), parts["idxptr"]
    slices, width = shape if order == "row" else shape[::-1]
    if pointers.shape[0] != slices + 1:
        problem = f"has {pointers.shape[0]:,} items, but the shape {shape} needs {slices + 1:,}"
        raise store.fault("idxptr", problem)
    entries = int(pointers.read((Runs.span(slices, slices + 1),))[0])
    indices, values = (
        PackedArray(store, name, parts, entries) if name in packed else parts[name]
        for name in ("index", "val")
    )
    check = partial(_check_indices, store, "row" if order == "row" else "column", width)
    name = store.path or "X"
    return CompressedMatrix(
        values, indices, pointers, shape, _LAYOUTS[order], name=name, check=check
    )


def _check_indices(
    store: Store, kind: str, width: int, slices: np.ndarray, indptr: np.ndarray, indices: np.ndarray
) -> None:
    """BPCells sorts what it writes. With no checksum, disorder is the one sign of damage."""

    def check(span: tuple[int, int]) -> None:
        pointers = indptr[span[0] : span[1] + 1]
        own, pointers = indices[pointers[0] : pointers[-1]], pointers - pointers[0]
        is_bad = np.empty(len(own), bool)
        np.less_equal(own[1:], own[:-1], out=is_bad[1:])
        is_filled = pointers[1:] > pointers[:-1]
        is_bad[pointers[:-1][is_filled]] = False
        lasts = pointers[1:][is_filled] - 1
        is_bad[lasts] |= own[lasts] >= width
        if is_bad.any():
            number = slices[span[0] + np.searchsorted(pointers, is_bad.argmax(), side="right") - 1]
            problem = f"in {kind} {number:,}, the positions do not ascend within 0 to {width - 1:,}"
            raise store.fault("index", problem)

    cuts = np.searchsorted(indptr, np.arange(ENTRIES_PER_TASK, indptr[-1], ENTRIES_PER_TASK))
    parallel_map(check, pairwise(sorted({0, *cuts.tolist(), len(slices)})))
