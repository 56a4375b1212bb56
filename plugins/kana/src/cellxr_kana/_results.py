"""The results of each step, spread over all cells and all genes."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from cellxr import FormatError
from cellxr.plugin import Array, DeferredArray, concurrently, skipping

from cellxr_kana._analysis import MODALITIES, Stored

Lazy = dict[str, Callable[[], Any]]
_SUMMARIES = ("thresholds", "var_exp", "per_reference", "integrated")
_SELECTIONS = "custom_selections/parameters/selections"


class Results:
    """`obs`, `var`, `obsm` and `varm`. A step that was not run adds nothing."""

    def __init__(self, stored: Stored, label: str) -> None:
        self._state, self._label, self._count = stored.state, label, stored.num_cells
        self._sizes = {modality: len(rows) for modality, rows in stored.identities.items()}
        self.obs: Lazy = {}
        self.var: Lazy = {}
        self.obsm: Lazy = {}
        self.varm: Lazy = {}
        if stored.state.is_remote:
            concurrently(self._prefetch, stored.state.names(""))
        steps = {
            "quality_control": self._add_quality,
            "cell_filtering": self._add_filtered,
            "feature_selection": self._add_variances,
            "marker_detection": self._add_cluster_markers,
            "custom_selections": self._add_selection_markers,
        }
        for name, add in steps.items():
            with skipping(label, name):
                add()

    def _prefetch(self, step: str) -> None:
        with skipping(self._label, step):
            if self._state.is_group(step):
                self._state.names(f"{step}/results")

    def _step(self, modality: str, name: str) -> str:
        """Before format 3.0, the steps for RNA have no prefix."""
        own = f"{modality.lower()}_{name}"
        return name if modality == "RNA" and own not in self._state else own

    def _checked(self, path: str, length: int, kind: str = "number", ndim: int = 1) -> Array:
        array = self._state.array(path, kind, ndim)
        if array.shape[0] != length:
            raise FormatError(f"has length {array.shape[0]:,}, not {length:,}", element=path)
        return array

    def _flags(self, path: str) -> Array:
        return self._checked(path, self._count, "integer").map(lambda flags: flags != 0, bool)

    def _add_quality(self) -> None:
        for modality in MODALITIES:
            results, prefix = f"{self._step(modality, 'quality_control')}/results", modality.lower()
            for name in self._state.names(f"{results}/metrics"):
                path = f"{results}/metrics/{name}"
                self.obs[f"{prefix}_{name}"] = partial(self._checked, path, self._count)
            if (path := f"{results}/discards") in self._state:
                self.obs[f"{prefix}_discards"] = partial(self._flags, path)

    def _filters(self) -> Iterator[str]:
        """The flags by which cells were dropped."""
        state = self._state
        if (union := "cell_filtering/results/discards") in state:
            yield union
            return
        for modality in MODALITIES:
            step = self._step(modality, "quality_control")
            use, skip = (
                f"cell_filtering/parameters/use_{modality.lower()}",
                f"{step}/parameters/skip",
            )
            if (path := f"{step}/results/discards") not in state:
                continue
            if state.integer(use) if use in state else not (skip in state and state.integer(skip)):
                yield path

    def _add_filtered(self) -> None:
        retained = np.ones(self._count, bool)
        for path in self._filters():
            retained &= ~self._flags(path).load()
        kept = _Kept(retained, self._checked)
        self.obs["retained"] = lambda: retained
        if (clusters := self._cluster_path()) is not None:
            self.obs["cluster"] = partial(kept.clusters, clusters)
        if (path := "adt_normalization/results/size_factors") in self._state:
            self.obs["adt_size_factors"] = partial(kept.vector, path)
        for name in self._state.names(_SELECTIONS):
            path = f"{_SELECTIONS}/{name}"
            self.obs[f"selection_{name}"] = partial(kept.members, path, self._state.integers)
        self._add_embeddings(kept)

    def _cluster_path(self) -> str | None:
        method = "choose_clustering/parameters/method"
        names = [self._state.text(method)] if method in self._state else ["snn_graph", "kmeans"]
        return self._state.first(*(f"{name}_cluster/results/clusters" for name in names))

    def _add_embeddings(self, kept: _Kept) -> None:
        for modality in MODALITIES:
            if (path := f"{self._step(modality, 'pca')}/results/pcs") in self._state:
                name = f"X_pca_{modality.lower()}" if "X_pca" in self.obsm else "X_pca"
                self.obsm[name] = partial(kept.matrix, path)
        others = {
            "X_combined": ["combine_embeddings/results/combined"],
            "X_corrected": ["batch_correction/results/corrected", "pca/results/corrected"],
        }
        for name, paths in others.items():
            if (found := self._state.first(*paths)) is not None:
                self.obsm[name] = partial(kept.matrix, found)
        for step in ("tsne", "umap"):
            if f"{step}/results/x" in self._state:
                self.obsm[f"X_{step}"] = partial(kept.points, f"{step}/results")

    def _per_gene(self, groups: Mapping[str, str], statistic: str) -> Array:
        """A statistic from the group of each modality; NaN for the genes of the others."""

        def part(modality: str) -> np.ndarray:
            if modality not in groups:
                return np.full(self._sizes[modality], np.nan)
            return self._checked(f"{groups[modality]}/{statistic}", self._sizes[modality]).load()

        def load() -> np.ndarray:
            return np.concatenate([part(modality) for modality in self._sizes], dtype=np.float64)

        return DeferredArray((sum(self._sizes.values()),), np.float64, load)

    def _add_variances(self) -> None:
        path = "feature_selection/results"
        for name in self._state.names(path) if "RNA" in self._sizes else []:
            self._checked(f"{path}/{name}", self._sizes["RNA"])
            self.var[f"feature_selection_{name}"] = partial(self._per_gene, {"RNA": path}, name)

    def _add_cluster_markers(self) -> None:
        state, path = self._state, "marker_detection/results"
        groups: dict[str, dict[str, str]] = {}
        for outer in state.names(f"{path}/per_cluster"):
            for inner in state.names(f"{path}/per_cluster/{outer}"):
                # The writer nests clusters in modalities, and its documents the reverse.
                cluster, modality = (inner, outer) if outer in MODALITIES else (outer, inner)
                groups.setdefault(cluster, {})[modality] = f"{path}/per_cluster/{outer}/{inner}"
        for cluster in state.names(f"{path}/clusters"):
            groups[cluster] = {"RNA": f"{path}/clusters/{cluster}"}
        self._add_markers("marker", {name: groups[name] for name in sorted(groups, key=int)})

    def _add_selection_markers(self) -> None:
        state, path = self._state, "custom_selections/results"
        groups = {
            name: {"RNA": f"{path}/markers/{name}"} for name in state.names(f"{path}/markers")
        }
        for name in state.names(f"{path}/per_selection"):
            own = f"{path}/per_selection/{name}"
            groups[name] = {modality: f"{own}/{modality}" for modality in state.names(own)}
        self._add_markers("custom_marker", groups)

    def _add_markers(self, prefix: str, groups: dict[str, dict[str, str]]) -> None:
        """A table for each statistic, with a column for each cluster or selection."""

        def table(statistic: str) -> dict[str, Array]:
            return {name: self._per_gene(paths, statistic) for name, paths in groups.items()}

        example = next((path for paths in groups.values() for path in paths.values()), None)
        for name in [] if example is None else self._state.names(example):
            is_summarised = self._state.is_group(path := f"{example}/{name}")
            parts = (
                [f"{name}/{part}" for part in self._state.names(path)] if is_summarised else [name]
            )
            self.varm |= {f"{prefix}_{s.replace('/', '_')}": partial(table, s) for s in parts}

    def summaries(self) -> dict[str, Any]:
        """The results that run along neither cells nor genes."""
        steps: dict[str, Lazy] = {}
        for step in self._state.names(""):
            for name in _SUMMARIES:
                if (path := f"{step}/results/{name}") in self._state:
                    steps.setdefault(step, {})[name] = partial(self._state.tree, path)
        return steps


class _Kept:
    """Results for the cells that passed QC, with missing values for the others."""

    def __init__(self, retained: np.ndarray, checked: Callable[..., Array]) -> None:
        self._count, self._positions = len(retained), np.flatnonzero(retained)
        self._checked = lambda path, *kind: checked(path, len(self._positions), *kind)

    def _spread(self, tail: tuple[int, ...], read: Callable[[], np.ndarray]) -> Array:
        def load() -> np.ndarray:
            values = np.full((self._count, *tail), np.nan)
            values[self._positions] = read()
            return values

        return DeferredArray((self._count, *tail), np.float64, load)

    def vector(self, path: str) -> Array:
        return self._spread((), self._checked(path).load)

    def matrix(self, path: str) -> Array:
        array = self._checked(path, "number", 2)
        return self._spread(array.shape[1:], array.load)

    def points(self, path: str) -> Array:
        x, y = self._checked(f"{path}/x"), self._checked(f"{path}/y")
        return self._spread((2,), lambda: np.column_stack([x.load(), y.load()]))

    def clusters(self, path: str) -> pd.Categorical:
        numbers, kept_codes = np.unique(self._checked(path, "integer").load(), return_inverse=True)
        codes = np.full(self._count, -1)
        codes[self._positions] = kept_codes
        return pd.Categorical.from_codes(codes, numbers.astype(np.int64))

    def members(self, path: str, read: Callable[[str], np.ndarray]) -> Any:
        chosen = read(path)
        if ((chosen < 0) | (chosen >= len(self._positions))).any():
            raise FormatError("has an index that is out of bounds", element=path)
        is_member, is_dropped = np.zeros(self._count, bool), np.ones(self._count, bool)
        is_member[self._positions[chosen]] = True
        is_dropped[self._positions] = False
        return pd.arrays.BooleanArray(is_member, is_dropped)
