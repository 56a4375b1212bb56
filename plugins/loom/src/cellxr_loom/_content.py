"""What a file's arrays mean. Loom stores genes by cells, so every matrix is transposed."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from cellxr import FormatError
from cellxr.plugin import Array, Content, Group, StoredArray, concurrently

from cellxr_loom._axes import CELL_LABELS, GENE_LABELS, Axis, gene_columns
from cellxr_loom._globals import major_version, read_globals
from cellxr_loom._graphs import graphs_of
from cellxr_loom._tree import arrays_in

_SPECIFIED = {"matrix", "layers", "attrs"} | {
    f"{side}_{kind}" for side in ("row", "col") for kind in ("attrs", "graphs", "edges")
}


def describe(root: Group) -> Content:
    first_steps: list[Callable[[Group], Any]] = [_matrix, major_version]
    matrix, version = concurrently(lambda step: step(root), first_steps, enabled=root.is_remote)
    (n_genes, n_cells), is_escaped = matrix.shape, version < 3
    cells, genes = concurrently(
        lambda side: Axis.read(root, *side, is_escaped=is_escaped),
        [("col_attrs", n_cells, CELL_LABELS), ("row_attrs", n_genes, GENE_LABELS)],
        enabled=root.is_remote,
    )
    return Content(
        cells=cells.labels,
        genes=genes.labels,
        X=matrix.T,
        obs=cells.columns,
        var=partial(gene_columns, genes),
        layers=partial(_layers, root),
        obsm=cells.matrices,
        varm=genes.matrices,
        obsp=partial(graphs_of, root, "col", n_cells),
        varp=partial(graphs_of, root, "row", n_genes),
        attrs=partial(read_globals, root, is_escaped=is_escaped),
        uns=lambda: {name: partial(root.get, name) for name in root if name not in _SPECIFIED},
        cell_index_name=cells.index_name,
        gene_index_name=genes.index_name,
    )


def _matrix(root: Group) -> StoredArray:
    matrix = root.get("matrix")
    if not isinstance(matrix, StoredArray) or matrix.ndim != 2 or matrix.dtype.kind not in "biuf":
        raise FormatError(
            "is missing" if matrix is None else "is not a dense matrix of numbers",
            file=root.label,
            element="matrix",
            remedy="Check that this is a complete Loom file.",
        )
    return matrix


def _layers(root: Group) -> dict[str, Array]:
    return {name: layer.T for name, layer in arrays_in(root, "layers").items()}
