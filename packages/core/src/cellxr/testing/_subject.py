"""A format and a private copy of its sample, with the comparisons that the tests share."""

from __future__ import annotations

import pickle
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
import xarray as xr

import cellxr
from cellxr._registry import handle
from cellxr.plugin import Format
from cellxr.testing._files import copy_to, files_in
from cellxr.testing._sample import Sample
from cellxr.testing._storage import Bucket


class Subject:
    def __init__(self, format: Format, sample: Sample, home: Path) -> None:
        self.format, self.sample, self._home = format, sample, home
        self.expected = sample.X.toarray() if sp.issparse(sample.X) else np.asarray(sample.X)
        original = Path(sample.path)
        self.path = copy_to(original, self.new_folder() / original.name)
        self.size = sum(file.stat().st_size for file in files_in(self.path))
        self.bucket = Bucket(self.path.parent)
        self.url = self.bucket.url(self.path.name)

    def new_folder(self) -> Path:
        return Path(tempfile.mkdtemp(dir=self._home))

    def open(self, source: Any = None, **keywords: Any) -> xr.Dataset:
        """Without xarray's cache, so that every read reaches the plugin."""
        keywords = {"format": self.format.name, "cache": False, **self.sample.options, **keywords}
        return cellxr.open_dataset(self.path if source is None else source, **keywords)

    def validate(self) -> cellxr.Report:
        return cellxr.validate(self.path, self.format.name, **self.sample.options)

    def check(self, dataset: xr.Dataset, situation: str) -> None:
        """The matrix and the labels are the sample's."""
        assert "X" in dataset, f"{situation}: there is no X"
        check_equal(dataset.X.values, self.expected, f"{situation}: X")
        for dim, labels in (("cell", self.sample.cells), ("gene", self.sample.genes)):
            if labels is not None:
                found = dataset[dim].values
                check_equal(found, np.array(labels, object), f"{situation}: the {dim} index")

    def check_whole(self, dataset: xr.Dataset, situation: str) -> None:
        """As `check`, and every other variable equals that of the local sample."""
        self.check(dataset, situation)
        with self.open() as local:
            names = set(local.variables) ^ set(dataset.variables)
            assert not names, f"{situation}: the variables {sorted(map(str, names))} come or go"
            check_same_variables(dataset, local, situation)

    def read_damaged(self) -> tuple[xr.Dataset | cellxr.CellxrError, bool]:
        """The loaded dataset or the error, and whether there was a warning."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                with self.open() as dataset:
                    dataset.load()
            except cellxr.CellxrError as error:
                return error, False
        return dataset, any(issubclass(w.category, cellxr.CellxrWarning) for w in caught)


def check_equal(found: Any, expected: np.ndarray, what: str) -> None:
    np.testing.assert_array_equal(np.asarray(found), expected, f"{what} is wrong", strict=True)


def check_same_variables(found: xr.Dataset, expected: xr.Dataset, situation: str) -> None:
    for name, variable in found.variables.items():
        is_same = name in expected.variables and variable.equals(expected.variables[name])
        assert is_same, f"{situation}: {name} is wrong"


def as_in_another_process(dataset: xr.Dataset) -> xr.Dataset:
    """Pickle and unpickle, so that the copy must reopen its source instead of sharing it."""
    data = pickle.dumps(dataset)
    del handle._alive[dataset.encoding["cellxr"].opened.token]
    return pickle.loads(data)


def index_keys(length: int) -> list[Any]:
    """One of each kind of key for an axis."""
    rng = np.random.default_rng(length)
    return [
        slice(None),
        0,
        -1,
        slice(length // 3, length // 2 + 1),
        slice(1, None, 7),
        slice(None, None, -3),
        slice(0, 0),
        rng.integers(0, length, 9)[[0, 1, 2, 3, 4, 5, 6, 7, 8, 0]],
        rng.random(length) < 0.1,
    ]


def holds_bytes(value: Any) -> bool:
    if isinstance(value, dict):
        return any(map(holds_bytes, value.values()))
    if isinstance(value, np.ndarray):
        is_nested = value.dtype == object and any(map(holds_bytes, value.flat))
        return is_nested or value.dtype.kind == "S"
    if isinstance(value, list | tuple):
        return any(map(holds_bytes, value))
    return isinstance(value, bytes)
