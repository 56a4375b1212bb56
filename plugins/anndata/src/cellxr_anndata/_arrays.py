"""Every element that has a shape, as a lazy array."""

from __future__ import annotations

from typing import Any

import numpy as np
from cellxr import FormatError
from cellxr.plugin import Array, CompressedMatrix, Group, StoredArray, concurrently

from cellxr_anndata import _columns
from cellxr_anndata._awkward import AwkwardRows
from cellxr_anndata._encodings import (
    Node,
    child,
    kind_of,
    required_attribute,
    single,
    text_attribute,
)

#: SnapATAC2 keeps each fragment's length at its start in the genome, so positions can repeat.
_FRAGMENTS = ("fragment_paired", "fragment_single")
_MERGED_FRAGMENTS = (
    "a cell has several fragments that start at one position, and their lengths are added up. "
    "Use SnapATAC2 on the original file for the single fragments"
)


def read_array(node: Node) -> Array:
    kind = kind_of(node)
    if isinstance(node, StoredArray):
        if kind == "null":
            raise FormatError("is null, where values are needed", element=node.name)
        return _columns.logical(node) if _columns.is_r_logical(node) else node
    match kind:
        case "csr_matrix" | "csc_matrix":
            return _sparse(node, kind)
        case "categorical":
            return _categorical(node)
        case "nullable-integer" | "nullable-boolean" | "nullable-string-array":
            return _nullable(node, kind)
        case "awkward-array":
            return AwkwardRows(node)
    raise FormatError(f"is a {kind}, where an array is needed", element=node.name)


def read_labels(node: Node) -> Array:
    """An index. Text is read directly, without building a pandas string array."""
    if isinstance(node, Group) and kind_of(node) == "nullable-string-array":
        values, mask = _parts(node, "values", "mask")
        return _columns.nullable_text(values, mask, np.dtype(object), node.name)
    return read_array(node)


def is_ordered(node: Node) -> bool:
    flag = node.attrs.get("ordered")
    if flag is None and isinstance(node, Group) and "ordered" in node:
        flag = node.array("ordered").load()
    return flag is not None and single(flag, node.name, "ordered") in (1, "true", "True", "TRUE")


def _parts(group: Group, *names: str) -> list[StoredArray]:
    return concurrently(group.array, names, enabled=group.is_remote)


def _sparse(group: Group, kind: str) -> Array:
    shape = required_attribute(
        group, "h5sparse_shape" if "h5sparse_shape" in group.attrs else "shape"
    )
    data, indices, indptr = _parts(group, "data", "indices", "indptr")
    is_fragments = group.name.rpartition("obsm/")[2] in _FRAGMENTS
    return CompressedMatrix(
        data,
        indices,
        indptr,
        shape,
        "csr" if kind == "csr_matrix" else "csc",
        name=group.name,
        repeats_warning=_MERGED_FRAGMENTS if is_fragments else "",
    )


def _categorical(group: Group) -> Array:
    def part(name: str) -> Any:
        array = read_array(child(group, name))
        return _columns.loaded_if_short(array) if name == "categories" else array

    codes, categories = concurrently(part, ("codes", "categories"), enabled=group.is_remote)
    return _columns.categorical(codes, categories, is_ordered(group), group.name)


def _nullable(group: Group, kind: str) -> Array:
    values, mask = _parts(group, "values", "mask")
    if kind == "nullable-integer":
        return _columns.nullable_integer(values, mask, group.name)
    if kind == "nullable-boolean":
        return _columns.nullable_boolean(values, mask, group.name)
    dtype = _columns.string_dtype(text_attribute(group, "na-value"), group.name)
    return _columns.nullable_text(values, mask, dtype, group.name)
