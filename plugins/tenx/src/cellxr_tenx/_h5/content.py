"""What the members of one matrix group mean."""

from __future__ import annotations

import re
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from cellxr import FormatError
from cellxr.plugin import Array, CompressedMatrix, Content, Group, StoredArray, warn

from cellxr_tenx._h5.cellbender import add_latents

Members = dict[str, Group | StoredArray]

_LEGACY_COLUMNS = {"genes": "gene_id", "gene_names": "gene_symbol", "genome": "genome"}
_FEATURE_NAMES = {"id": "gene_id", "name": "gene_symbol"}
_PROBE_NAMES = {"id": "probe_id", "name": "probe_name", "gene_name": "gene_symbol"}
_INDEX_COLUMNS = ("probe_name", "gene_symbol", "gene_id")
_CHARACTER_REFERENCE = re.compile(r"&#(\d{3,7});")


def content_of(root: Group, name: str, others: Members) -> Content:
    """The matrix in the root group `name`. `others` are the root's members that hold none."""
    group = root.group(name)
    members = group.members()
    n_genes, n_cells = _shape(group)
    content = Content(
        cells=n_cells,
        genes=n_genes,
        X=partial(_matrix, group, (n_cells, n_genes)),
        attrs=lambda: {**group.attrs, **root.attrs},
    )
    if "barcodes" in group:
        content.cells = _labels(group.array("barcodes"), n_cells)
    else:
        warn(group.label, "", f"found no {name}/barcodes, so the cells are numbered from 0")
    columns = _take_feature_columns(members, content.uns)
    content.var = {key: _column(key, array) for key, array in columns.items()}
    if (index := next((key for key in _INDEX_COLUMNS if key in columns), None)) is not None:
        content.genes, content.gene_index_name = _labels(columns[index], n_genes), index
    else:
        warn(group.label, "", f"found no feature names in {name}, so the genes are numbered from 0")
    for key in ("barcodes", "data", "indices", "indptr", "shape"):
        members.pop(key, None)
    others = dict(others)
    add_latents(content, group.label, (n_cells, n_genes), members, others)
    content.uns |= others
    for key, node in members.items():
        is_column = isinstance(node, StoredArray) and node.shape == (n_cells,)
        (content.obs if is_column and "barcode" in key else content.uns)[key] = node
    return content


def _shape(group: Group) -> tuple[int, int]:
    """Features, then barcodes."""
    stored = group.array("shape")
    if stored.shape not in ((2,), (1, 2), (2, 1)) or stored.dtype.kind not in "iuf":
        problem = f"should be two numbers, but has shape {stored.shape} and type {stored.dtype}"
        raise FormatError(problem, element=stored.name)
    lengths = stored.load().ravel().tolist()
    if not all(0 <= length < 1 << 31 and length == int(length) for length in lengths):
        raise FormatError(f"{lengths} is not the shape of a matrix", element=stored.name)
    return int(lengths[0]), int(lengths[1])


def _matrix(group: Group, shape: tuple[int, int]) -> Array:
    # CSC of features by barcodes is, as it stands, CSR of cells by genes.
    data, indices, indptr = map(group.array, ("data", "indices", "indptr"))
    return CompressedMatrix(data, indices, indptr, shape, name=group.name)


def _take_feature_columns(members: Members, uns: dict[str, Any]) -> dict[str, StoredArray]:
    """Remove the features from `members`. What is among them but is no column goes to `uns`."""
    features = members.get("features")
    names: Mapping[str, str]
    if isinstance(features, Group):
        del members["features"]
        found = features.members()
        names = _PROBE_NAMES if {"gene_id", "gene_name"} <= found.keys() else _FEATURE_NAMES
    else:
        found = {key: members.pop(key) for key in _LEGACY_COLUMNS if key in members}
        names = _LEGACY_COLUMNS
    columns = {}
    for key in sorted(found, key=lambda key: (key not in names, key != "feature_type")):
        node = found[key]
        if not isinstance(node, StoredArray) or key == "_all_tag_keys" or node.ndim != 1:
            uns[key] = node
        else:
            new_name = names.get(key, key)
            is_taken = key not in names and any(names.get(other) == key for other in found)
            columns[f"features_{key}" if is_taken else new_name] = node
    return columns


def _labels(array: StoredArray, count: int) -> Array:
    if array.shape != (count,):
        problem = f"has shape {array.shape}, but the matrix declares {count:,} of them"
        raise FormatError(problem, element=array.name)
    return _unescaped(array)


def _column(name: str, array: StoredArray) -> Any:
    if name == "feature_type":
        return lambda: pd.Categorical(_unescaped(array).load())
    if name in _INDEX_COLUMNS and array.dtype.kind in "iu":
        return array.map(lambda values: values.astype(str).astype(object), object)
    return _unescaped(array)


def _unescaped(array: StoredArray) -> Array:
    """Cell Ranger stores ASCII, with XML character references for all else."""
    return array.map(_unescape, object) if array.dtype == object else array


def _unescape(values: np.ndarray) -> np.ndarray:
    if "&#" not in "".join(values):
        return values
    return np.array([_CHARACTER_REFERENCE.sub(_character, value) for value in values], object)


def _character(match: re.Match[str]) -> str:
    code = int(match[1])
    return chr(code) if 0x80 <= code < 0xD800 or 0xE000 <= code <= 0x10FFFF else match[0]
