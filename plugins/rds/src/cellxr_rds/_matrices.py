"""Base R's matrices and those of the Matrix package, in R's orientation."""

from __future__ import annotations

import re

import numpy as np
from cellxr import FormatError
from cellxr.plugin import Array, CompressedMatrix, DeferredArray, as_array

from cellxr_rds._node import Node
from cellxr_rds._vectors import NUMERIC_KINDS, dense, numbers, shape_of, unsupported

#: Double, integer, logical or pattern; general; by column, by row, as triplets or dense.
_GENERAL = re.compile(r"([diln])g([CRTe])Matrix")


def is_matrix(node: Node) -> bool:
    return node.get("dim") is not None or node.get("Dim") is not None


def matrix(node: Node) -> Array:
    if node.kind in (*NUMERIC_KINDS, "character") and (dim := node.get("dim")):
        return as_array(dense(node, shape_of(dim)))
    if (match := _GENERAL.fullmatch(node.class_name)) is None:
        raise unsupported(node, 'In R, convert it with as(x, "dgCMatrix") and save it again.')
    shape, storage = shape_of(node["Dim"]), match[2]
    if storage == "e":
        return as_array(dense(node["x"], shape))
    indices = node["j" if storage == "R" else "i"].expect("integer")
    data = np.ones(len(indices), bool) if match[1] == "n" else numbers(node["x"])
    if storage == "T":
        return from_triplets(data, indices, node["j"].expect("integer"), shape)
    pointers = node["p"].expect("integer")
    return CompressedMatrix(data, indices, pointers, shape, "csr" if storage == "R" else "csc")


def from_triplets(
    data: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, ...]
) -> Array:
    for indices, length in zip((rows, columns), shape, strict=True):
        if len(indices) != len(data) or ((indices < 0) | (indices >= length)).any():
            raise FormatError(f"has indices that do not fit its values or its shape {shape}")

    def build() -> object:
        from scipy.sparse import csc_array

        return csc_array((data, (rows, columns)), shape)

    return DeferredArray(shape, data.dtype, build, is_sparse=True, scan_axis=1)
