"""Joining the samples into one Dataset."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from cellxr._array.array import Array, Mapped, selected
from cellxr._array.in_memory import as_array
from cellxr._array.joined import Joined, concatenate, placed
from cellxr._array.positions import compact
from cellxr._base.allocation import return_freed_memory
from cellxr._base.errors import UsageError
from cellxr._base.report import warn
from cellxr._base.spelling import keyword
from cellxr._base.threads import concurrently
from cellxr._concat.columns import cell_column, gene_column
from cellxr._concat.genes import match_genes
from cellxr._concat.opening import FEW_SOURCES, Opener
from cellxr._concat.sample import Element, ElementKey, Sample
from cellxr._model import variables as model
from cellxr._model.content import SLOTS
from cellxr._model.label_arrays import UniqueLabels
from cellxr._model.names import claim
from cellxr._registry.handle import DatasetHandle
from cellxr._xarray.dataset import column_variable, lazy_variable, with_indexes
from cellxr._xarray.labels import LabelIndex, label_variable

MAX_LISTED = 20


def concat(
    sources: Any,
    *,
    join: Literal["outer", "inner"] = "outer",
    label: str = "sample",
    **open_keywords: Any,
) -> xr.Dataset:
    """Join samples along `cell`, lazily, into one Dataset with a sparse matrix.

    Genes are matched by `gene_id` if every sample has that variable, and otherwise by label.
    Cell labels become ``<sample>_<label>``. One warning lists what could not be joined.

    Args:
        sources: A list of paths, URLs or Datasets, in any mix of formats; a dict of them by sample
            name; a glob, such as ``"s3://bucket/*/counts.h5"``; or one source that holds several
            samples, such as a GEO ``RAW.tar``.
        join: `"outer"` keeps every gene, and one that a sample lacks is zero there. `"inner"`
            keeps the genes that all samples have. `gene_in_sample` records who had which.
        label: The name of the per-cell variable that says which sample a cell is from.
        **open_keywords: As for `open_dataset`, for every source that is not yet open.
    """
    if join not in ("outer", "inner"):
        raise UsageError(f"there is no join {join!r}", remedy='Use "outer" or "inner".')
    if not isinstance(label, str) or label in ("", "X", "cell", "gene"):
        problem = f"{keyword('label', label)} cannot name a variable"
        raise UsageError(problem, remedy='Use one like "sample".')
    opener = Opener(open_keywords)
    samples = opener.samples(sources)
    dataset = _Join(samples, join, label, opener.cache, opener.presentation.sparse).dataset()
    is_named = isinstance(sources, str) and "://" not in sources
    dataset.encoding["source"] = sources if is_named else _description(samples)
    dataset.set_close(partial(_close, opener.handles))
    if len(samples) > FEW_SOURCES:
        del samples
        return_freed_memory()
    return dataset


def _description(samples: Mapping[str, Sample]) -> str:
    first = next(iter(samples.values())).file
    return first if len(samples) == 1 else f"{len(samples)} samples"


def _close(handles: list[DatasetHandle]) -> None:
    for handle in handles:
        handle.close()


class _Join:
    def __init__(
        self, samples: dict[str, Sample], join: str, label: str, cache: bool, sparse: bool | None
    ) -> None:
        self._names, self._samples = list(samples), list(samples.values())
        self._label, self._cache, self._sparse = label, cache, sparse
        self._lengths = [sample.cell_count for sample in self._samples]
        self._genes = match_genes(samples, join)
        self._variables: dict[Hashable, xr.Variable] = {}
        self._coords: dict[Hashable, xr.Variable] = {}
        self._taken = {"X", "cell", "gene", label, "cell_original", "gene_original"}
        self._notes: dict[str, list[str]] = {}

    def dataset(self) -> xr.Dataset:
        self._check_matrices()
        keys = list(dict.fromkeys(key for sample in self._samples for key in sample.elements))
        slots = ("X", *SLOTS)
        for key in sorted(keys, key=lambda key: slots.index(key.slot)):
            self._add(key, [sample.elements.get(key) for sample in self._samples])
        self._add_samples()
        self._add_labels()
        for name in dict.fromkeys(name for sample in self._samples for name in sample.others):
            self._note("left out, since they belong to one sample", name)
        if self._notes:
            message = "; ".join(f"{what}: {_listed(names)}" for what, names in self._notes.items())
            warn("concat", "", message)
        coords = xr.Coordinates(self._coords, indexes={})
        return with_indexes(xr.Dataset(self._variables, coords, self._common_attrs()))

    def _note(self, what: str, name: str) -> None:
        if name not in (names := self._notes.setdefault(what, [])):
            names.append(name)

    def _check_matrices(self) -> None:
        lacking = [ElementKey("X", "X") not in sample.elements for sample in self._samples]
        if any(lacking) and not all(lacking):
            number = lacking.index(True)
            problem = f"sample {self._names[number]!r} has no matrix of numbers, and others do"
            remedy = "Leave it out, or open it yourself and assign one of its layers to X."
            raise UsageError(problem, file=self._samples[number].file, element="X", remedy=remedy)
        # A Seurat object without counts has its normalised values as X, and says so.
        layers = [str(sample.attrs.get("main_layer", "counts")) for sample in self._samples]
        if len(set(layers)) > 1:
            for name, layer in zip(self._names, layers, strict=True):
                if layer != "counts":
                    self._note("X may mix counts with other values", f"{name} has {layer!r}")

    def _add(self, key: ElementKey, parts: list[Element | None]) -> None:
        present = [part for part in parts if part is not None]
        first, is_column = present[0], key.slot == "obs" or key.column is not None
        if not is_column and key.slot != "var" and len(present) < len(parts):
            self._note("left out, since not every sample has them", first.variable_name)
            return
        if key.slot == "obsm" and not is_column and not _have_same_columns(present):
            self._note("left out, since their columns differ between samples", first.variable_name)
            return
        name, stored_name = self._claim(key, first)
        encoding = {**first.encoding, "slot": key.slot, "stored_name": stored_name}
        encoding |= {"variable_name": name} | ({"column": key.column} if key.column else {})
        if key.slot == "var":
            variable = column_variable(("gene",), self._gene_column(name, parts), encoding)
        elif is_column:
            tree = cell_column(
                [None if part is None else part.values for part in parts], self._lengths
            )
            variable = lazy_variable(("cell",), tree, encoding, cache=self._cache)
        elif key.slot == "obsm":
            tree = concatenate([part.values for part in present])
            dims = ("cell", *self._further_dims(first))
            variable = lazy_variable(dims, tree, encoding, cache=self._cache)
        else:
            tree = self._matrix([part.values for part in present])
            variable = lazy_variable(("cell", "gene"), tree, encoding, cache=self._cache)
        variable.attrs = first.attrs
        self._variables[name] = variable

    def _claim(self, key: ElementKey, element: Element) -> tuple[str, str]:
        """The variable's name, and the one that it is written under."""
        if key.slot == "X":
            return "X", "X"
        if key == ("obs", self._label, None):
            name = claim(f"{self._label}_original", self._taken)
            self._note(f"the samples' own {self._label!r} is renamed", name)
            return name, name
        name = element.variable_name
        return claim(f"{key.slot}_{name}" if name in self._taken else name, self._taken), key.name

    def _further_dims(self, element: Element) -> list[str]:
        dims = [claim(str(dim), self._taken) for dim in element.dims[1:]]
        for dim, own in zip(dims, element.dims[1:], strict=True):
            if own in element.labels:
                self._coords[dim] = xr.Variable(dim, element.labels[own])
        return dims

    def _matrix(self, parts: list[Array]) -> Array:
        count, fitted = len(self._genes.index), []
        for part, places in zip(parts, self._genes.places, strict=True):
            kept = np.flatnonzero(places >= 0)
            part = selected(part, (range(part.shape[0]), compact(kept)))
            fitted.append(placed(part, 1, compact(places[kept]), count))
        dtype = np.result_type(*{part.dtype for part in parts})
        return Joined(fitted, 0, dtype, is_sparse=self._sparse is not False)

    def _gene_column(self, name: str, parts: list[Element | None]) -> Any:
        pairs = zip(parts, self._genes.places, strict=True)
        own = [(part.values, places) for part, places in pairs if part is not None]
        values, differs = gene_column(own, len(self._genes.index))
        if differs and values.dtype.kind == "O":
            self._note("the first sample's text is kept where samples disagree", name)
        elif differs:
            self._note("missing for the genes on which samples disagree", name)
        return values

    def _add_samples(self) -> None:
        label, names = self._label, pd.Index(self._names, dtype=object)
        codes = np.repeat(np.arange(len(names), dtype=np.int32), self._lengths)
        values = pd.Categorical.from_codes(codes, self._names)
        encoding = {"slot": "obs", "stored_name": label, "variable_name": label}
        self._variables[label] = column_variable(("cell",), values, encoding)
        has_gene = np.zeros((len(self._genes.index), len(names)), bool)
        for number, places in enumerate(self._genes.places):
            has_gene[places[places >= 0], number] = True
        name, dim = claim(f"gene_in_{label}", self._taken), claim(f"{label}_name", self._taken)
        self._variables[name] = xr.Variable(("gene", dim), has_gene)
        self._coords[dim] = label_variable(dim, names, None)

    def _add_labels(self) -> None:
        shown, stored = (
            concatenate(
                [
                    Mapped([getattr(sample, kind)], partial(_prefixed, f"{name}_"), object)
                    for name, sample in zip(self._names, self._samples, strict=True)
                ]
            )
            for kind in ("cells", "stored_cells")
        )
        prefixes = sorted(f"{name}_" for name in self._names)
        # Cell b_c of sample a, and cell c of sample a_b, would have the same label.
        if any(map(str.startswith, prefixes[1:], prefixes)):
            shown = UniqueLabels(shown)
        index = None
        original: Array | None = stored
        if shown.shape[0] <= model.EAGER_LABELS:
            labels, repeated = concurrently(lambda tree: tree.load(), (shown, stored))
            index = pd.Index(labels, dtype=object)
            original = None if (labels == repeated).all() else as_array(repeated)
        cells = LabelIndex.of(shown, stored, index)
        genes, stored_genes = self._genes.index, self._genes.stored
        gene_tree = as_array(genes.to_numpy())
        genes = LabelIndex.of(gene_tree, gene_tree, genes)
        labels = {"cell": cells, "gene": genes}
        self._coords = {
            dim: label_variable(dim, own, self._index_name(dim)) for dim, own in labels.items()
        } | self._coords
        if original is not None:
            self._variables["cell_original"] = lazy_variable(("cell",), original, {"slot": "index"})
        if stored_genes is not None:
            self._variables["gene_original"] = column_variable(
                ("gene",), stored_genes, {"slot": "index"}
            )

    def _index_name(self, dim: str) -> str | None:
        """The cells' labels are new, and so no longer those of any column."""
        names = Counter(sample.index_names.get(dim) for sample in self._samples)
        return next(iter(names)) if len(names) == 1 and dim == "gene" else None

    def _common_attrs(self) -> dict[Hashable, Any]:
        first, *others = (sample.attrs for sample in self._samples)
        return {
            name: value
            for name, value in first.items()
            if all(name in own and np.array_equal(own[name], value) for own in others)
        }


def _prefixed(prefix: str, labels: np.ndarray) -> np.ndarray:
    return prefix + np.where(pd.isna(labels), "", labels)


def _have_same_columns(parts: list[Element]) -> bool:
    def columns(part: Element) -> Any:
        return part.values.shape[1:], [labels.tolist() for labels in part.labels.values()]

    return all(columns(part) == columns(parts[0]) for part in parts)


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - MAX_LISTED} more" if len(names) > MAX_LISTED else ""
    return ", ".join(names[:MAX_LISTED]) + more
