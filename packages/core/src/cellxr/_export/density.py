"""Keeping a computed matrix sparse on its way into a file, or saying why it is not."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from cellxr._array.array import Array, Node
from cellxr._array.blocks import blocks, map_blocks
from cellxr._array.runs import Selection
from cellxr._array.values import Values, is_sparse
from cellxr._base.report import warn
from cellxr._base.spelling import keyword
from cellxr._compute.missing import NAN_REMEDY
from cellxr._export.origin import handles_of
from cellxr._model.content import Content
from cellxr._sparse import SparseArray, densify
from cellxr._xarray.inputs import AXES, source_of
from cellxr._xarray.lazy import is_dask, tree_of
from cellxr._xarray.provenance import sources_of
from cellxr._xarray.trees import array_of, sparse_axis_of

#: With fewer non-zeros than this, a sparse matrix is the smaller.
MOSTLY_EMPTY = 0.5
_FILLED = (
    "is no longer sparse: its zeros have become another value, which is written for each. "
    "Convert the matrix as it was, and do that step after reading."
)


class ComputedMatrices:
    """Those that are in memory or held by dask, and so may not be what their files stored."""

    def __init__(self, dataset: xr.Dataset) -> None:
        self._dataset = dataset
        self._found: list[tuple[str, xr.Variable, Array]] = []

    def array(self, name: Hashable, variable: xr.Variable) -> Array:
        if tree_of(variable) is not None or variable.dtype.kind not in "biufc" or not variable.size:
            return array_of(variable)
        held = variable
        # xarray's own blocks are dense, and arithmetic drops the note of what they were.
        if is_dask(variable) and sparse_axis_of(variable) is None and self._was_sparse(variable):
            layout = ("csr", "csc")[np.argmax(variable.data.numblocks)]
            held = variable.copy(deep=False)
            held.encoding = {"layout": layout, "stored_dims": variable.dims}
        self._found.append((str(name), variable, array := array_of(held)))
        return array

    def checked(self, content: Content) -> Content:
        """The content to write. Dask's blocks must have been computed by now."""
        final = {array: self._checked(name, own, array) for name, own, array in self._found}
        layers = {name: final.get(layer, layer) for name, layer in content.layers.items()}
        return replace(content, X=final.get(content.X, content.X), layers=layers)

    def _is_derived(self, variable: xr.Variable) -> bool:
        """Whether it comes from a file, and is not simply a dense matrix of that file."""
        return variable.encoding.get("layout") != "dense" and bool(sources_of(self._dataset))

    def _was_sparse(self, variable: xr.Variable) -> bool:
        stored = [handle.elements.get(("X", "X")) for handle in handles_of(self._dataset)]
        all_dense = stored and all(isinstance(x, Array) and not x.is_sparse for x in stored)
        return self._is_derived(variable) and (variable.dims != AXES or not all_dense)

    def _checked(self, name: str, variable: xr.Variable, array: Array) -> Array:
        tell = partial(warn, source_of(self._dataset), name)
        data = variable.data
        if isinstance(data, SparseArray) and np.any(fill := np.asarray(data.fill_value)):
            tell(_nan_message("NaN in place of zeros") if np.isnan(fill).any() else _FILLED)
            return array
        if not (array.is_sparse or self._is_derived(variable)):
            return array
        nonzero, nans = np.sum(list(map_blocks(array, _tally, in_order=False)), axis=0)
        share = nonzero / variable.size
        if nans:
            tell(_nan_message(f"{nans:,} NaN"))
        elif share == 1 and is_dask(variable) and _is_mostly_one_value(array):
            tell(_FILLED)
        elif share < MOSTLY_EMPTY and not array.is_sparse:
            by_cell = keyword("layout", "cell", quote="'")
            tell(
                f"is a dense array, though only {share:.1%} of its values are not zero. "
                f"Unless you pass {by_cell}, an AnnData file stores it dense too."
            )
        is_made_sparse = array.is_sparse and is_dask(variable) and sparse_axis_of(variable) is None
        return _Dense(array, variable.dtype) if is_made_sparse and share >= MOSTLY_EMPTY else array


def _entries(block: Values) -> np.ndarray:
    return block.data if is_sparse(block) else block


def _tally(_: Any, block: Values) -> tuple[int, int]:
    entries = _entries(block)
    return int(np.count_nonzero(entries)), int(np.count_nonzero(np.isnan(entries)))


def _is_mostly_one_value(array: Array) -> bool:
    """Judged by the first block of a matrix that has no zeros."""
    entries = _entries(blocks(array, in_order=False)[0].array.load())
    return bool(np.unique(entries, return_counts=True)[1].max() > entries.size * MOSTLY_EMPTY)


def _nan_message(amount: str) -> str:
    return f"holds {amount}, and each takes room in the file. {NAN_REMEDY}"


class _Dense(Node):
    """A sparse matrix, read as a dense one."""

    def __init__(self, base: Array, dtype: np.dtype) -> None:
        self.inherit(base)
        self.base, self.dtype, self.is_sparse = base, dtype, False

    def read(self, selection: Selection) -> Values:
        return densify(self.base.read(selection)).astype(self.dtype, copy=False)
