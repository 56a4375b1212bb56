"""Opening one input through the registry, and finding its modalities as kana did."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import cellxr
import numpy as np
import pandas as pd
from cellxr import FormatError
from cellxr.plugin import Array, Content, Folder, Source, as_array, open_content

from cellxr_kana._analysis import MODALITIES, Analysis, Input, InputFile
from cellxr_kana._tables import CellTable, read_cells, read_features

_PLUGINS = {
    "MatrixMarket": "mtx",
    "10X": "tenx-h5",
    "H5AD": "anndata",
    "SummarizedExperiment": "rds",
}
_REMOTE_REFERENCES = ("ExperimentHub", "gypsum")
_DIRECTORIES = ("ArtifactDB-zipped", "alabaster-zipped")
_TYPE_NAMES = {
    "RNA": "Gene Expression",
    "ADT": "Antibody Capture",
    "CRISPR": "CRISPR Guide Capture",
}
#: Without options, the first of these to match names the feature type or experiment.
_GUESSES = {
    "RNA": ("gene expression", "rna"),
    "ADT": ("adt", "antibody capture", "hto"),
    "CRISPR": ("crispr",),
}


@dataclass
class Features:
    """The matrix that holds one modality of one input."""

    #: Cells by all the rows of the input, or of its experiment.
    matrix: Array
    labels: np.ndarray | None
    columns: Mapping[str, Array]
    #: The rows that belong to the modality.
    rows: np.ndarray
    #: The columns that kana could take ids from, in its order.
    id_columns: Mapping[str, Array]
    #: The one that the options choose.
    primary: Array | None


@dataclass
class Loaded:
    given: Input
    count: int
    cells: CellTable
    modalities: dict[str, Features]


def plugin_for(given: Input) -> str | None:
    """The registered format that reads an input; None leaves it to recognition by content."""
    if given.format in _PLUGINS:
        return _PLUGINS[given.format]
    named = (info.name for info in cellxr.formats() if info.name.lower() == given.format.lower())
    if (name := next(named, None)) is not None:
        return name
    if given.format in _REMOTE_REFERENCES:
        raise FormatError(
            f"{given.name!r} is a reference to a remote {given.format} dataset, and has no counts",
            element=f"{given.element}/format",
            remedy="Fetch that dataset in R, save it with saveRDS and open the RDS file.",
        )
    if given.format in _DIRECTORIES:
        raise FormatError(
            f"{given.name!r} is an {given.format} directory, which no installed plugin reads",
            element=f"{given.element}/format",
            remedy="Load it in R with alabaster and save it with saveRDS, or install a plugin.",
        )
    return None


def load(given: Input, analysis: Analysis) -> Loaded:
    content = _open(given, analysis.label)
    cells = CellTable(content.obs, content.obs, _real_labels(content.cells))
    if given.format == "MatrixMarket":
        content, cells = _annotated(content, given)
    elif given.format == "H5AD":
        cells.fields = {"_index": as_array(content.cells), **content.obs}
    reader = _ExperimentReader if given.format == "SummarizedExperiment" else _Reader
    return Loaded(given, len(content.cells), cells, reader(given, content, analysis).modalities())


def _source(file: InputFile) -> Source:
    assert file.open is not None
    return file.open()


def _open(given: Input, label: str) -> Content:
    plugin = plugin_for(given)
    if given.format in _PLUGINS:
        main = next(file for file in given.files if file.role in ("matrix", "h5", "rds"))
        # kana takes the rows of a MatrixMarket file for genes, whatever wrote it.
        options: dict[str, Any] = {"cells_in_rows": False} if plugin == "mtx" else {}
        return open_content(replace(_source(main), parent=None), plugin, **options)
    source = _source(given.files[0]) if len(given.files) == 1 else _as_folder(given, label)
    try:
        return open_content(source, plugin)
    except FormatError as error:
        error.problem = f"{error.problem.rstrip('.')} (its format is given as {given.format!r})"
        raise


def _as_folder(given: Input, label: str) -> Source:
    files = {re.split(r"[/\\]", file.name)[-1]: _source(file).file for file in given.files}
    present = {name: file for name, file in files.items() if file is not None}
    if len(present) != len(given.files):
        problem = "has archives or repeated names, so its files do not make a folder"
        raise FormatError(problem, element=f"{given.element}/files")
    return Source.of(Folder.from_files(present, f"{label}/{given.name}"))


def _annotated(content: Content, given: Input) -> tuple[Content, CellTable]:
    files = {file.role: file for file in given.files}
    if "features" in files:
        columns = read_features(_source(files["features"]), len(content.genes))
        labels = columns.get("gene_symbol", columns.get("gene_id", content.genes))
        var: dict[str, Any] = dict(columns)
        if "feature_type" in var:
            var["feature_type"] = pd.Categorical(var["feature_type"])
        content = replace(content, genes=labels, var={k: as_array(v) for k, v in var.items()})
    if "cells" in files:
        return content, read_cells(_source(files["cells"]), len(content.cells))
    return content, CellTable()


def _real_labels(labels: np.ndarray) -> np.ndarray | None:
    """None if they only number the axis."""
    return None if all(label == str(n) for n, label in enumerate(labels)) else labels


def _guess(names: Iterable[Any], modality: str) -> str | None:
    texts = [name for name in names if isinstance(name, str)]
    hits = (
        name for start in _GUESSES[modality] for name in texts if name.lower().startswith(start)
    )
    return next(hits, None)


def _chosen(names: Collection[str], choice: Any) -> str | None:
    """The name that an option gives, or whose position it gives."""
    if type(choice) is int:
        return list(names)[choice] if 0 <= choice < len(names) else None
    return choice if isinstance(choice, str) and choice in names else None


def _counts_among(names: Iterable[str]) -> str | None:
    return next((name for name in names if name.lower().startswith("count")), None)


class _Reader:
    """For inputs with one matrix, whose rows may be of several types."""

    def __init__(self, given: Input, content: Content, analysis: Analysis) -> None:
        self.given, self.content, self.stored = given, content, analysis.stored
        self.options = given.options or {}
        self.wanted = MODALITIES if self.stored is None else tuple(self.stored.identities)

    def modalities(self) -> dict[str, Features]:
        matrix, types = self._matrix(), self._types()
        found = {name: self._rows(name, types) for name in self.wanted}
        return {
            name: self._features(name, self.content, matrix, rows)
            for name, rows in found.items()
            if len(rows) or self.stored
        }

    def _missing(self, what: str) -> FormatError:
        problem = f"the input {self.given.name!r} has no {what}"
        return FormatError(problem, element=self.given.element)

    def _matrix(self) -> Array:
        layers = {f"layers/{name}": layer for name, layer in sorted(self.content.layers.items())}
        matrices = layers if self.content.X is None else {"X": self.content.X, **layers}
        name = self.options.get("countMatrixName") or self.options.get("countAssayName")
        if self.given.options is None and "X" not in matrices:
            name = (guess := _counts_among(sorted(self.content.layers))) and f"layers/{guess}"
        if (chosen := _chosen(matrices, name or 0)) is None:
            raise self._missing(f"readable matrix {name or 'X'!r}")
        return matrices[chosen]

    def _types(self) -> np.ndarray | None:
        name: Any = "feature_type"
        if self.given.format == "H5AD":
            is_guessed = self.given.options is None and self.wanted != ("RNA",)
            name = "feature_types" if is_guessed else self.options.get("featureTypeColumnName")
        if (self.stored and not self.stored.has_modalities) or not isinstance(name, str):
            return None
        column = self.content.var.get(name)
        return None if column is None else pd.Series(column.load()).to_numpy(object, na_value=None)

    def _type_name(self, modality: str) -> Any:
        return self.options.get(f"featureType{modality.title()}Name", _TYPE_NAMES[modality])

    def _rows(self, modality: str, types: np.ndarray | None) -> np.ndarray:
        count = len(self.content.genes)
        if types is None:
            enabled = [name for name in self.wanted if self._type_name(name) is not None]
            return np.arange(
                count if modality == (enabled if len(enabled) == 1 else ["RNA"])[0] else 0
            )
        if self.given.options is not None:
            name = self._type_name(modality)
        elif (name := _guess(pd.unique(types), modality)) is None and modality == "RNA":
            return np.arange(count)
        return np.flatnonzero(types == name) if isinstance(name, str) else np.arange(0)

    def _features(
        self, modality: str, content: Content, matrix: Array, rows: np.ndarray
    ) -> Features:
        labels = _real_labels(content.genes)
        row_names = None if labels is None else as_array(labels)
        candidates = self._id_columns(content.var, row_names)
        has_row_names = self.given.format in ("H5AD", "SummarizedExperiment")
        default = None if has_row_names and self.stored is None else 0
        choice = self.options.get(f"primary{modality.title()}FeatureIdColumn", default)
        named = {**content.var, **candidates}
        name = _chosen(named if isinstance(choice, str) else candidates, choice)
        fallback = row_names if has_row_names else next(iter(candidates.values()), None)
        primary = fallback if name is None else named[name]
        return Features(matrix, labels, content.var, rows, candidates, primary)

    def _id_columns(self, var: dict[str, Array], row_names: Array | None) -> dict[str, Array]:
        """In the binary format, row names count as the first column."""
        index = {} if row_names is None or self.stored is None else {"_index": row_names}
        if self.given.format == "SummarizedExperiment":
            return index | var
        if self.given.format == "H5AD":
            names = [name for name in sorted(var) if re.search("name|symb", name, re.IGNORECASE)]
            return var if self.stored is None else index | {name: var[name] for name in names}
        columns = {"id": var.get("gene_id", row_names), "name": var.get("gene_symbol", row_names)}
        return {name: column for name, column in columns.items() if column is not None}


class _ExperimentReader(_Reader):
    """For a SummarizedExperiment, in which each modality is an experiment."""

    def modalities(self) -> dict[str, Features]:
        found = {}
        for name in self.wanted:
            if (experiment := self._experiment(name)) is not None:
                rows = np.arange(len(experiment.genes))
                found[name] = self._features(name, experiment, self._assay(name, experiment), rows)
            elif self.stored is not None:
                raise self._missing(f"experiment for {name}, which the analysis used")
        return found

    def _experiment(self, modality: str) -> Content | None:
        groups = self.content.groups
        default = _guess(groups, modality) if self.given.options is None else _TYPE_NAMES[modality]
        key = f"{modality.lower()}Experiment"
        choice = self.options.get(key, "" if modality == "RNA" else default)
        if choice in ("", self.content.attrs.get("main_experiment", "")):
            return self.content
        if (name := _chosen(groups, choice)) is None:
            return None
        if len((experiment := groups[name]()).cells) != len(self.content.cells):
            raise self._missing(f"equal number of cells in the experiment {name!r}")
        return experiment

    def _assay(self, modality: str, experiment: Content) -> Array:
        names = experiment.attrs["assays"]
        default = _counts_among(names) if self.given.options is None else None
        choice = self.options.get(f"{modality.lower()}CountAssay", default or 0)
        matrices = {**experiment.layers, experiment.attrs.get("main_assay"): experiment.X}
        if (name := _chosen(names, choice)) is None or name not in matrices:
            raise self._missing(f"readable assay {choice!r} for {modality}")
        return matrices[name]
