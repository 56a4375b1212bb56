"""The parts of a Seurat object, whichever file and version they come from."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from cellxr.plugin import Array

#: An array of text, in memory or lazy, or of positions in the assay's axis. None stands for all of
#: that axis, in its order.
Labels = Any
Lazy = dict[str, Callable[[], Any]]


class Labelled(NamedTuple):
    array: Array
    rows: Labels = None
    columns: Labels = None


class Frame(NamedTuple):
    """Columns that share their rows. Each is a function that gives a vector or a matrix."""

    rows: Labels
    vectors: Lazy
    matrices: Lazy


@dataclass(kw_only=True)
class Assay:
    cells: Labels
    genes: Labels
    #: Cells by genes, under their stored names. Those that are empty are left out.
    layers: dict[str, Callable[[], Labelled]]
    gene_columns: Callable[[], list[Frame]] = list
    #: By rank.
    variable_genes: Callable[[], Labels] = lambda: None
    #: Whether SCTransform made it, so that its counts are not the measured ones.
    is_corrected: bool = False


@dataclass(kw_only=True)
class Reduction:
    assay: str | None
    #: Cells by components.
    embeddings: Callable[[], Labelled]
    #: Genes by components, by the suffix of their variable's name.
    loadings: dict[str, Callable[[], Labelled]]
    stdev: Callable[[], Any] | None


class Graph(NamedTuple):
    assay: str | None
    matrix: Callable[[], Labelled]


class Image(NamedTuple):
    #: Cells by x and y.
    positions: Callable[[], Labelled]
    #: For `uns`.
    details: Lazy


@dataclass(kw_only=True)
class Seurat:
    label: str
    attrs: dict[str, Any]
    assays: dict[str, Callable[[], Assay]]
    active: str | None
    cell_columns: Callable[[], list[Frame]]
    reductions: Callable[[], dict[str, Reduction]]
    graphs: Callable[[], dict[str, Graph]]
    images: Callable[[], dict[str, Image]] = dict
    uns: Lazy = field(default_factory=dict)
