"""The layers that `SaveSeuratRds` takes out of an assay and lists in a table.

The table gives a path, and R code that opens it. That code is only searched for a name.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from cellxr import CellxrError
from cellxr.plugin import concatenate

from cellxr_rds._frames import members
from cellxr_rds._links import Links
from cellxr_rds._matrices import CONVERT_IT
from cellxr_rds._node import Node
from cellxr_rds._on_disk import hdf5_matrix, is_numbered, open_bpcells
from cellxr_rds._seurat.layers import COUNTS, kind_of
from cellxr_rds._seurat.model import Assay, Labelled
from cellxr_rds._vectors import column

_OPENER = re.compile(r"(?:BPCells|HDF5Array)::(\w+)")
_NAME_IN_FILE = re.compile(r"""(?:group|name)\s*=\s*['"]([^'"]+)""")
#: The classes that hold the stored values unchanged, unless a step below them says otherwise.
_PLAIN = re.compile(
    r"RenameDims|Matrix(Dir|H5|Subset)|ColBindMatrices|HDF5Matrix|ConvertMatrixType"
)


class _Entry(NamedTuple):
    layer: str
    path: str
    r_class: str
    code: str


def saved_layers(
    seurat: Node, name: str, assay: Assay, links: Links
) -> dict[str, Callable[[], Labelled]]:
    tools = seurat.get("tools")
    if (
        tools is None
        or tools.kind != "list"
        or (table := members(tools).get("SaveSeuratRds")) is None
    ):
        return {}
    columns = members(table)
    texts = (map(str, column(columns[key])) for key in ("assay", "layer", "path", "class", "fxn"))
    rows = [(owner, _Entry(*rest)) for owner, *rest in zip(*texts, strict=True)]
    # A derived layer is listed with the file of its counts, but not with the steps applied.
    sources: dict[str, str] = {}
    for _, entry in sorted(rows, key=lambda row: kind_of(row[1].layer) != COUNTS):
        for path in entry.path.split(","):
            sources.setdefault(path, kind_of(entry.layer))
    layers: dict[str, Callable[[], Labelled]] = {}
    seen = set()
    for owner, entry in rows:
        # The parts of a split layer may all name the one file that has it whole.
        if owner == name and (key := (kind_of(entry.layer), entry.path)) not in seen:
            seen.add(key)
            is_stored = all(sources[path] == key[0] for path in entry.path.split(","))
            layers[entry.layer] = partial(_layer, entry, is_stored, assay, links)
    return layers


def _layer(entry: _Entry, is_stored: bool, assay: Assay, links: Links) -> Labelled:
    if not is_stored or not _PLAIN.fullmatch(entry.r_class):
        raise CellxrError(
            f"was computed from {entry.path!r}, and SaveSeuratRds did not keep how",
            remedy="Compute it again, or in R save the object with saveRDS().",
        )
    openers, names = set(_OPENER.findall(entry.code)), _NAME_IN_FILE.findall(entry.code)
    if openers == {"HDF5Array"} and len(names) == 1:
        shape = (len(assay.genes), len(assay.cells))
        return Labelled(hdf5_matrix(links.find(entry.path), names[0], shape).T)
    if openers == {"open_matrix_dir"}:
        found = [open_bpcells(links.find(own, is_folder=True)) for own in entry.path.split(",")]
    elif openers == {"open_matrix_hdf5"} and len(names) == 1:
        found = [open_bpcells(links.find(entry.path), names[0])]
    else:
        raise CellxrError(f"is in {entry.path!r}, in a way that is not read", remedy=CONVERT_IT)
    if not all(np.array_equal(own.cells, found[0].cells) for own in found):
        raise CellxrError(f"is in {entry.path!r}, which differ in their genes", remedy=CONVERT_IT)
    cells = np.concatenate([own.genes for own in found])
    array = concatenate([own.X.T for own in found])
    return Labelled(array, _labels(cells, assay.cells), _labels(found[0].cells, assay.genes))


def _labels(stored: np.ndarray, wanted: np.ndarray) -> np.ndarray | None:
    """A file keeps the labels that it had before Seurat renamed any or left any out."""
    if is_numbered(stored):
        return None
    if len(stored) == len(wanted):
        positions = pd.Index(wanted, object).unique().get_indexer(pd.Index(stored, object))
        if ((positions < 0) | (positions == np.arange(len(stored)))).all() and (
            positions >= 0
        ).any():
            return None
    known = set(wanted)
    return np.array([own if own in known else own.replace("_", "-") for own in stored], object)
