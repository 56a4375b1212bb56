"""A dataset for each assay of a Seurat object."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from cellxr import CellxrError, FormatError
from cellxr.plugin import Array, Content, as_array, keyword, skipping, warn

from cellxr_rds._frames import joined
from cellxr_rds._seurat.align import (
    Axis,
    Indexer,
    NoSharedLabels,
    loaded,
    reindexed,
    reindexed_column,
)
from cellxr_rds._seurat.layers import COUNTS, Layers, kind_of
from cellxr_rds._seurat.model import Assay, Frame, Labelled, Lazy, Seurat


def by_active_assay(seurat: Seurat) -> dict[str, Callable[[], Content]]:
    """The dataset under its assay's name, so that `group=` accepts the active assay too."""
    content = describe(seurat)
    return {content.attrs["assay"]: lambda: content}


def describe(seurat: Seurat) -> Content:
    if not seurat.assays:
        raise FormatError(
            f"holds an R object of class {seurat.attrs['r_class']} that has no assay",
            remedy="Save it again in R with an assay.",
        )
    active = seurat.active if seurat.active in seurat.assays else next(iter(seurat.assays))
    seurat = replace(
        seurat,
        active=active,
        assays={name: cache(read) for name, read in seurat.assays.items()},
        cell_columns=cache(seurat.cell_columns),
        reductions=cache(seurat.reductions),
        images=cache(seurat.images),
    )

    def dataset(name: str) -> Content:
        return _Dataset(seurat, name).content()

    groups = {name: partial(dataset, name) for name in seurat.assays if name != active}
    return replace(dataset(str(active)), groups=groups)


class _Dataset:
    def __init__(self, seurat: Seurat, name: str) -> None:
        self._seurat, self._name, self._assay = seurat, name, seurat.assays[name]()
        self._cells, self._genes = Axis(self._assay.cells, "cell"), Axis(self._assay.genes, "gene")
        self._layers = cache(
            partial(Layers, self._assay.layers, self._cells, self._genes, seurat.label)
        )
        self._cell_columns = cache(lambda: _columns(seurat.cell_columns(), self._cells))
        self._gene_columns = cache(lambda: _columns(self._assay.gene_columns(), self._genes))
        self._positions = cache(self._find_positions)
        self._is_active = name == seurat.active

    def content(self) -> Content:
        attrs = {**self._seurat.attrs, "assays": list(self._seurat.assays), "assay": self._name}
        main = self._layers().main
        return Content(
            cells=self._cells.labels,
            genes=self._genes.labels,
            X=None if main is None else partial(self._main_matrix, main),
            layers=self._other_layers,
            obs=self._obs,
            var=self._var,
            obsm=self._obsm,
            varm=self._varm,
            obsp=self._obsp,
            attrs=attrs if main is None else attrs | {"main_layer": main},
            uns=self._uns,
        )

    def _main_matrix(self, main: str) -> Array:
        if self._is_active and not _has_raw_counts(self._assay) and (raw := self._raw_assay()):
            warn(
                self._seurat.label,
                "X",
                f"is the layer {main!r} of the active assay {self._name!r}, and not the raw "
                "counts. For those, pass " + keyword("group", raw, quote="'"),
            )
        return self._layers().matrix(main)

    def _raw_assay(self) -> str | None:
        """The assay with raw counts for the most of these genes, if it has over half of them."""
        shared = {}
        for name, read in self._seurat.assays.items():
            with suppress(CellxrError):
                if _has_raw_counts(assay := read()):
                    genes = pd.Index(self._genes.values, object)
                    shared[name] = genes.isin(loaded(assay.genes)).mean()
        best = max(shared, key=shared.__getitem__, default=None)
        return best if best is not None and shared[best] > 0.5 else None

    def _other_layers(self) -> Lazy:
        layers = self._layers()
        names = [name for name in layers.parts if name != layers.main]
        return {n: partial(layers.matrix, n) for n in names if not layers.is_on_own_genes(n)}

    def _includes_results_of(self, assay: str | None) -> bool:
        """Whether results computed from `assay` belong here. The active assay gets them all."""
        return self._is_active or assay == self._name

    def _obs(self) -> Lazy:
        columns = self._cell_columns()[0]
        if len(self._seurat.images()) < 2:
            return columns
        return joined(columns, {"image": lambda: self._positions()[1]}, "spatial")

    def _var(self) -> Lazy:
        columns = self._gene_columns()[0]
        with skipping(self._seurat.label, "variable features"):
            if (genes := self._assay.variable_genes()) is not None and len(genes := loaded(genes)):
                ranks = pd.Index(genes, object).unique().get_indexer(self._genes.values)
                own: Lazy = {
                    "highly_variable": lambda: ranks >= 0,
                    "highly_variable_rank": lambda: np.where(ranks >= 0, ranks, np.nan),
                }
                return joined(columns, own, "seurat")
        return columns

    def _obsm(self) -> Lazy:
        found: Lazy = {
            name: partial(_by_row, reduction.embeddings, self._cells, reduction.assay != self._name)
            for name, reduction in self._seurat.reductions().items()
            if self._includes_results_of(reduction.assay)
        }
        if self._seurat.images():
            found = joined({"spatial": lambda: self._positions()[0]}, found, "reductions")
        layers = self._layers()
        scaled: Lazy = {
            n: partial(layers.table, n) for n in layers.parts if layers.is_on_own_genes(n)
        }
        return joined(joined(found, scaled, "layers"), self._cell_columns()[1], "meta.data")

    def _varm(self) -> Lazy:
        found: Lazy = {
            f"{name}_{suffix}": partial(_by_row, loadings, self._genes)
            for name, reduction in self._seurat.reductions().items()
            if (reduction.assay or self._seurat.active) == self._name
            for suffix, loadings in reduction.loadings.items()
        }
        return joined(found, self._gene_columns()[1], "meta.features")

    def _obsp(self) -> Lazy:
        graphs = self._seurat.graphs().items()
        return {
            n: partial(self._graph, own.matrix)
            for n, own in graphs
            if self._includes_results_of(own.assay)
        }

    def _graph(self, read: Callable[[], Labelled]) -> Array | None:
        array, *labels = read()
        with suppress(NoSharedLabels):  # it is of an assay with other cells
            for axis, own in enumerate(labels):
                array = reindexed(array, axis, self._cells.sources(own, array.shape[axis]))
            return array
        return None

    def _find_positions(self) -> tuple[np.ndarray | None, pd.Categorical | None]:
        """Each cell's x and y, from the first image that has the cell, and that image's name."""
        images = self._seurat.images()
        positions, owners = (
            np.full((self._cells.length, 2), np.nan),
            np.full(self._cells.length, -1),
        )
        for number, (name, image) in enumerate(images.items()):
            with skipping(self._seurat.label, f"images/{name}"), suppress(NoSharedLabels):
                array, cells, _ = image.positions()
                sources = self._cells.sources(cells, array.shape[0])
                sources = np.arange(len(owners)) if sources is None else sources
                is_new = (sources >= 0) & (owners < 0)
                positions[is_new], owners[is_new] = array.load()[sources[is_new]], number
        if (owners < 0).all():
            return None, None
        return positions, pd.Categorical.from_codes(owners, pd.Index(list(images)))

    def _uns(self) -> dict[str, Any]:
        stdev = {
            name: {"stdev": reduction.stdev}
            for name, reduction in self._seurat.reductions().items()
            if reduction.stdev is not None and self._includes_results_of(reduction.assay)
        }
        images = {name: image.details for name, image in self._seurat.images().items()}
        found = {key: own for key, own in (("reductions", stdev), ("images", images)) if own}
        return {**self._seurat.uns, **found} if self._is_active else found


def _has_raw_counts(assay: Assay) -> bool:
    return not assay.is_corrected and COUNTS in map(kind_of, assay.layers)


def _by_row(read: Callable[[], Labelled], axis: Axis, is_foreign: bool = False) -> Array | None:
    """Align a matrix's rows to `axis`. None if it is another assay's and shares no label."""
    array, labels, _ = read()
    try:
        return reindexed(array, 0, axis.sources(labels, array.shape[0]))
    except NoSharedLabels:
        if is_foreign:
            return None
        raise


def _columns(frames: list[Frame], axis: Axis) -> tuple[Lazy, Lazy]:
    """The vectors and the matrices of these frames, along `axis`."""
    vectors: Lazy = {}
    matrices: Lazy = {}
    for frame in frames:
        sources = cache(partial(axis.sources, frame.rows))
        own_vectors, own_matrices = (
            {name: partial(_column, read, sources) for name, read in columns.items()}
            for columns in (frame.vectors, frame.matrices)
        )
        vectors = joined(vectors, own_vectors, "seurat")
        matrices = joined(matrices, own_matrices, "seurat")
    return vectors, matrices


def _column(read: Callable[[], Any], find: Callable[[int], Indexer]) -> Any:
    array = as_array(read())
    sources = find(array.shape[0])
    return reindexed_column(array, sources) if array.ndim == 1 else reindexed(array, 0, sources)
