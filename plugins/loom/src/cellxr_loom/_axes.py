"""The attributes of cells or genes, and the conventions by which some of them are identifiers."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any

from cellxr.plugin import Array, DeferredArray, Group, warn

from cellxr_loom._text import unescaped
from cellxr_loom._tree import arrays_in

# Each in order of preference. anndata writes its indexes as obs_names and var_names. In merged
# HCA projects cell_names is unique, and CellID is not. kb writes barcode and target_name.
_BARCODES = ("barcode", "Barcode", "barcodes")
CELL_LABELS = (
    "obs_names",
    "cell_names",
    "CellID",
    "cell_id",
    "Cell",
    "c_id",
    "colnames",
    *_BARCODES,
)
GENE_SYMBOLS = ("Gene", "gene_names", "gene_name", "gene_symbol")
GENE_IDS = ("Accession", "ensembl_ids", "gene_id")
GENE_LABELS = ("var_names", *GENE_SYMBOLS, *GENE_IDS, "g_id", "rownames", "target_name")

_ENSEMBL_ID = re.compile(r"ENS[A-Z]*G\d{11}")
_SAMPLED_SYMBOLS = 1000
#: Up to this many labels are read at once and kept, since they are a column too.
_KEPT_LABELS = 100_000


@dataclass
class Axis:
    length: int
    columns: dict[str, Array] = field(default_factory=dict)
    #: Attributes with further axes, and tables.
    matrices: dict[str, Any] = field(default_factory=dict)
    label_column: str | None = None

    @classmethod
    def read(
        cls, root: Group, path: str, length: int, labels: Sequence[str], *, is_escaped: bool
    ) -> Axis:
        def decoded(array: Array) -> Array:
            return unescaped(array) if is_escaped else array

        axis = cls(length)
        for name, array in arrays_in(root, path).items():
            if parts := array.dtype.names:  # as SCope stores embeddings and regulons
                table = _kept(array)
                axis.matrices[name] = {
                    part: decoded(table.map(itemgetter(part), array.dtype[part])) for part in parts
                }
            else:
                (axis.matrices if array.ndim > 1 else axis.columns)[name] = decoded(array)
        if (chosen := axis.first_of(labels)) is not None:
            axis.label_column = chosen
            if length <= _KEPT_LABELS:
                axis.columns[chosen] = _kept(axis.columns[chosen])
        elif texts := [
            k for k, v in axis.columns.items() if v.dtype == object and v.shape == (length,)
        ]:
            kind = "cells" if path == "col_attrs" else "genes"
            message = (
                f"no attribute has a usual name for labels, so the {kind} are numbered. "
                f"Those that hold text are variables: {', '.join(texts[:10])}"
            )
            warn(root.label, path, message)
        return axis

    def first_of(self, names: Sequence[str]) -> str | None:
        fitting = {name for name, array in self.columns.items() if array.shape == (self.length,)}
        return next((name for name in names if name in fitting), None)

    @property
    def labels(self) -> Array | int:
        return self.length if self.label_column is None else self.columns[self.label_column]

    @property
    def index_name(self) -> str | None:
        """Numbers become text in the index, which is then no longer the same as their column."""
        labels = self.labels
        return self.label_column if isinstance(labels, Array) and labels.dtype == object else None


def gene_columns(genes: Axis) -> dict[str, Array]:
    """The stored columns, and `gene_id` and `gene_symbol` where a convention defines them."""
    symbols, ids = genes.first_of(GENE_SYMBOLS), genes.first_of(GENE_IDS)
    if symbols is not None and _holds_ensembl_ids(genes.columns[symbols]):  # as from Smart-seq2
        symbols, ids = None, ids or symbols
    aliases = {"gene_id": ids, "gene_symbol": symbols}
    return {alias: genes.columns[name] for alias, name in aliases.items() if name} | genes.columns


def _holds_ensembl_ids(column: Array) -> bool:
    """Nearly all: spike-ins are not Ensembl's, and ids stand in for some missing symbols."""
    step = max(1, column.shape[0] // _SAMPLED_SYMBOLS)
    sample = column.select(slice(None, None, step)).load()
    return sum(bool(_ENSEMBL_ID.match(str(label))) for label in sample) > 0.9 * len(sample)


def _kept(array: Array) -> Array:
    """Cache an array that several variables are read from."""
    return DeferredArray(array.shape, array.dtype, array.load, name=array.name)
