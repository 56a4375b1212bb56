"""Base R's matrices and those of the Matrix package, in R's orientation."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
from cellxr import FormatError
from cellxr.plugin import Array, CompressedMatrix, DeferredArray

from cellxr_rds._arrays import Constant
from cellxr_rds._node import NUMERIC_KINDS, Node
from cellxr_rds._vectors import dense, lazy_numbers, shape_of, unsupported

#: Double, integer, logical or pattern; general; by column, by row, as triplets or dense.
_GENERAL = re.compile(r"([diln])g([CRTe])Matrix")
CONVERT_IT = 'In R, convert it with as(x, "dgCMatrix") and save it again.'


def is_matrix(node: Node) -> bool:
    return node.get("dim") is not None or node.get("Dim") is not None


def matrix(node: Node) -> Array:
    if node.kind in (*NUMERIC_KINDS, "character") and (dim := node.get("dim")):
        return dense(node, shape_of(dim))
    # A subclass, such as Seurat's Graph. Symmetric and triangular ones store only a half.
    is_subclass = node.has("i", "p", "x", "Dim") and not node.has("uplo")
    if (match := _GENERAL.fullmatch("dgCMatrix" if is_subclass else node.class_name)) is None:
        raise unsupported(node, CONVERT_IT)
    shape, storage = shape_of(node["Dim"]), match[2]
    if storage == "e":
        return dense(node["x"], shape)
    indices = _indices(node["j" if storage == "R" else "i"])
    data = Constant(indices.shape, np.True_) if match[1] == "n" else lazy_numbers(node["x"])
    if storage == "T":
        parts = (data, indices, _indices(node["j"]))

        def build() -> Any:
            return from_triplets(*(part.load() for part in parts), shape=shape)  # type: ignore[misc]

        return DeferredArray(shape, data.dtype, build, is_sparse=True, scan_axis=1)
    layout: Any = "csr" if storage == "R" else "csc"
    return CompressedMatrix(data, indices, _indices(node["p"]), shape, layout)


def _indices(node: Node) -> Array:
    return node.stored("integer").array((node.length,))


def from_triplets(
    data: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, ...]
) -> Any:
    from scipy.sparse import csc_array

    for indices, length in zip((rows, columns), shape, strict=True):
        if len(indices) != len(data) or ((indices < 0) | (indices >= length)).any():
            raise FormatError(f"has indices that do not fit its values or its shape {shape}")
    return csc_array((data, (rows, columns)), shape)


def dimnames(node: Node) -> tuple[np.ndarray | None, np.ndarray | None]:
    """The labels of a matrix's rows and columns."""
    names = node.get("dimnames") or node.get("Dimnames")
    if names is None or names.kind != "list" or names.length != 2:
        return None, None
    rows, columns = (part.labels() if part.length else None for part in names.values)
    return rows, columns
