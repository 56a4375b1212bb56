"""What a plugin says about a dataset."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

#: In the order in which they claim names.
SLOTS = ("obs", "var", "layers", "obsm", "varm", "obsp", "varp")


@dataclass(kw_only=True)
class Content:
    """One dataset, oriented cells by genes, in the slots that AnnData made familiar.

    An element is an `Array`, or values in memory: a list, a NumPy or pandas array, a scipy
    matrix. An element of `obsm` or `varm` may also be a table: a mapping of columns.

    Any field, and any value in a mapping, may be a function of no arguments that returns it.
    The core calls these when it needs them, concurrently for a remote source, and skips with a
    warning an element whose function fails.
    """

    #: The labels, which may repeat. An integer stands for "0", "1" and so on. The length that
    #: an integer or an `Array` declares is checked against the size of the source.
    cells: Any
    genes: Any
    #: The main matrix, if there is one.
    X: Any = None
    #: Columns by name: one value for each cell, or each gene.
    obs: Any = field(default_factory=dict)
    var: Any = field(default_factory=dict)
    #: Matrices by name, of the shape of `X`.
    layers: Any = field(default_factory=dict)
    #: Arrays and tables by name whose first axis is cells, or genes.
    obsm: Any = field(default_factory=dict)
    varm: Any = field(default_factory=dict)
    #: Square matrices by name: cells by cells, or genes by genes.
    obsp: Any = field(default_factory=dict)
    varp: Any = field(default_factory=dict)
    #: The Dataset's `attrs`.
    attrs: Any = field(default_factory=dict)
    #: Nested mappings of scalars, lists, arrays and data frames, for the DataTree.
    uns: Any = field(default_factory=dict)
    #: Further datasets, each a `Content`, by the name that `group=` takes.
    groups: Any = field(default_factory=dict)
    #: What the file calls the labels, if it has a name for them.
    cell_index_name: str | None = None
    gene_index_name: str | None = None


#: What opening a source gives: a dataset, or several by name of which none is the main one.
Contents = Content | Mapping[str, Content | Callable[[], Content]]


def evaluated(value: Any) -> Any:
    return value() if callable(value) else value
