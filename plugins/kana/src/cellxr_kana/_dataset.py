"""The loaded dataset, rebuilt lazily from the inputs, with the results beside it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from cellxr import CellxrError, FormatError
from cellxr.plugin import Array, Content, as_array, concatenate, concurrently, keyword, warn

from cellxr_kana._analysis import Analysis, InputFile, Stored
from cellxr_kana._cells import BATCH, batches, choose_cells
from cellxr_kana._columns import joined, union
from cellxr_kana._container import RESULTS
from cellxr_kana._features import Rows, as_ids, match_features
from cellxr_kana._inputs import Loaded, load, plugin_for
from cellxr_kana._linked import listing
from cellxr_kana._results import Results


class MissingMatrix(Array):
    """Stands for `X` while linked files are missing."""

    is_sparse = True

    def __init__(self, shape: tuple[int, int], files: list[InputFile]) -> None:
        self.shape, self.dtype = shape, np.dtype(np.float64)
        self.problem = f"needs the linked files {listing(files)}"

    def read(self, selection: Any) -> Any:
        raise CellxrError(
            self.problem,
            element="X",
            remedy=f"Open the analysis with {keyword('linked_files')}: their folder, a mapping or "
            "a callable.",
        )


def describe(analysis: Analysis) -> Content:
    for given in analysis.inputs:
        plugin_for(given)  # refuses a remote reference, even if it is linked
    stored = analysis.stored
    obs: dict[str, Any] = {}
    var: dict[str, Any] = {}
    if missing := [file for file in analysis.files if file.open is None]:
        assert stored is not None
        content = _without_inputs(analysis, stored, missing)
    else:
        content, obs, var = _rebuilt(analysis)
    content.attrs, content.uns = analysis.attrs, {"parameters": analysis.parameters}
    if stored is not None:
        _add_results(content, stored, analysis.label)
    taken = {*content.obs, *content.var, *content.obsm, *content.varm}
    content.obs |= _renamed(obs, taken)
    content.var |= _renamed(var, taken)
    return content


def _renamed(columns: dict[str, Any], taken: set[str]) -> dict[str, Any]:
    """An input's annotation gives way to a result of the same name."""
    renamed = {}
    for name, column in columns.items():
        own = name
        while own in taken or (own != name and own in columns):
            own = f"input_{own}"
        renamed[own] = column
    return renamed


def _add_results(content: Content, stored: Stored, label: str) -> None:
    results = Results(stored, label)
    content.obs |= results.obs
    content.var |= results.var
    content.obsm, content.varm = results.obsm, results.varm
    content.uns["results"] = results.summaries
    if names := _stored_names(stored):
        parts = [as_array(names[k]) if k in names else len(v) for k, v in stored.identities.items()]
        content.var["kana_name"] = joined(parts)


def _stored_names(stored: Stored) -> dict[str, np.ndarray]:
    sizes = {modality: len(rows) for modality, rows in stored.identities.items()}
    return {key: names for key, names in stored.names.items() if len(names) == sizes.get(key)}


def _gene_columns(rows: Mapping[str, np.ndarray]) -> dict[str, Any]:
    codes = np.repeat(np.arange(len(rows)), [len(own) for own in rows.values()])
    return {
        "modality": pd.Categorical.from_codes(codes, list(rows)),
        "input_row": np.concatenate(list(rows.values())),
    }


def _labels(labels: np.ndarray | None, positions: np.ndarray, first: int = 0) -> np.ndarray:
    return (positions + first).astype(str).astype(object) if labels is None else labels[positions]


def _without_inputs(analysis: Analysis, stored: Stored, missing: list[InputFile]) -> Content:
    if (count := stored.num_cells) > stored.state.most_values:
        problem = f"is {count:,}, too many for the file's size"
        raise FormatError(problem, element=f"{RESULTS}/num_cells")
    names, subset = _stored_names(stored), analysis.subset
    genes = np.concatenate([names.get(k, _labels(None, v)) for k, v in stored.identities.items()])
    obs = {}
    if len(analysis.inputs) == 1 and analysis.block_factor is None:
        obs["block"] = pd.Categorical.from_codes(np.zeros(count, int), [analysis.inputs[0].name])
    return Content(
        cells=count if subset is None or subset.indices is None else _labels(None, subset.indices),
        genes=genes,
        X=MissingMatrix((count, len(genes)), missing),
        obs=obs,
        var=_gene_columns(stored.identities),
    )


def _rebuilt(analysis: Analysis) -> tuple[Content, dict[str, Any], dict[str, Any]]:
    """The dataset, and apart from it the inputs' annotations of cells and of genes."""
    inputs = concurrently(lambda given: load(given, analysis), analysis.sorted_inputs)
    rows = match_features(analysis, inputs)
    kept, blocks = choose_cells(analysis, inputs)
    starts = np.cumsum([0, *(one.count for one in inputs)])[:-1]
    shares = np.split(kept, np.searchsorted(kept, starts[1:]))
    cells = [share - start for share, start in zip(shares, starts, strict=True)]
    first_rows = {modality: own[0] for modality, own in rows.items()}
    features = [inputs[0].modalities[modality] for modality in rows]
    content = Content(
        cells=np.concatenate(
            list(map(_labels, (one.cells.labels for one in inputs), cells, starts))
        ),
        genes=np.concatenate(list(map(_labels, (f.labels for f in features), first_rows.values()))),
        X=concatenate([_matrix(one, cells[n], rows, n) for n, one in enumerate(inputs)]),
        obs={"block": blocks} | ({BATCH: batches(inputs)[kept]} if len(inputs) > 1 else {}),
        var=_gene_columns(first_rows),
    )
    ids = [{} if f.primary is None else {"primary_id": f.primary} for f in features]
    content.var |= union(ids, list(first_rows.values()))
    _check_names(analysis, inputs[0])
    obs = union([one.cells.columns for one in inputs], cells)
    return content, obs, union([f.columns for f in features], list(first_rows.values()))


def _matrix(one: Loaded, cells: np.ndarray, rows: Mapping[str, Rows], number: int) -> Array:
    """Modalities that share a matrix are selected together, so that it is read once."""
    parts: list[tuple[Array, list[np.ndarray]]] = []
    for modality, own in rows.items():
        matrix = one.modalities[modality].matrix
        if not parts or parts[-1][0] is not matrix:
            parts.append((matrix, []))
        parts[-1][1].append(own[number])
    selected: Sequence[Array] = [m.select(cells, np.concatenate(genes)) for m, genes in parts]
    return concatenate(selected, axis=1)


def _check_names(analysis: Analysis, first: Loaded) -> None:
    """The stored names should follow the identities. Nothing else ties a linked file to them."""
    if (stored := analysis.stored) is None:
        return
    for modality, names in _stored_names(stored).items():
        features, rows = first.modalities[modality], stored.identities[modality]
        columns = list(map(as_ids, filter(None, [features.primary, *features.id_columns.values()])))
        if not columns or any(np.array_equal(ids[rows], names) for ids in columns):
            continue
        element = f"{RESULTS}/feature_names/{modality}"
        if first.given.files[0].id is not None:
            problem = "differs from the features of the linked file, which may be the wrong one"
            warn(analysis.label, element, problem)
        elif any(set(names) <= set(ids) for ids in columns):
            problem = "is not in the order of the identities, so it is ignored"
            warn(analysis.label, element, problem, severity="error")
            del stored.names[modality]
