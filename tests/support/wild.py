"""Files that strangers shared, with what each must open as. They are not part of the project."""

import json
from dataclasses import dataclass, field

import cellxr
import numpy as np
import pytest
import scipy.sparse as sp

from support.corpus import CORPUS

WILD = CORPUS.parent / "wild"
needs_wild = pytest.mark.skipif(not WILD.is_dir(), reason="no files from the field")


@dataclass(frozen=True)
class WildCase:
    kind: str
    path: str
    options: dict
    variable: str
    shape: list
    sum: float | None = None
    nnz: int | None = None
    first_cell: str | None = None
    first_gene: str | None = None
    first_spatial: list | None = None
    probes: list = field(default_factory=list)

    @property
    def source(self):
        return WILD / self.path

    @property
    def id(self):
        return "-".join([self.kind, self.path, *map(str, self.options.values()), self.variable])

    def open(self, root=WILD, **keywords):
        """`root` is where the folder of all the files is: its path, or its URL on a server."""
        options = {
            name: f"{root}/{value}" if name == "linked_files" else value
            for name, value in self.options.items()
        }
        return cellxr.open_dataset(f"{root}/{self.path}", **options, **keywords)

    def check(self, ds):
        variable = ds[self.variable]
        assert (variable.dims, list(variable.shape)) == (("cell", "gene"), self.shape)
        data = variable.data
        matrix = sp.csr_array(data if isinstance(data, np.ndarray) else data.to_scipy())
        if self.sum is not None:
            assert matrix.data.sum(dtype=np.float64) == pytest.approx(self.sum, rel=1e-6, abs=1e-6)
        if self.nnz is not None:
            assert np.count_nonzero(matrix.data) == self.nnz
        for dim, first in (("cell", self.first_cell), ("gene", self.first_gene)):
            assert first is None or any(own[0] == first for own in _labels(ds, dim)), dim
        for cell, gene, value in self.probes:
            found = matrix[_position(ds, "cell", cell), _position(ds, "gene", gene)]
            assert found == pytest.approx(value, rel=1e-6), (cell, gene)
        if self.first_spatial is not None:
            np.testing.assert_allclose(ds["spatial"][0], self.first_spatial, rtol=1e-6)


def _labels(ds, dim):
    """The index, then the columns of text, one of which may hold the ids."""
    yield ds[dim].values.tolist()
    for variable in ds.data_vars.values():
        if variable.dims == (dim,) and variable.dtype.kind == "O":
            yield variable.values.tolist()


def _position(ds, dim, label):
    return next(own.index(label) for own in _labels(ds, dim) if label in own)


def wild_cases(*kinds):
    """The cases of these kinds, or all; none where the folder is absent."""
    listing = WILD / "cases.json"
    entries = json.loads(listing.read_text(encoding="utf-8")) if listing.exists() else []
    return [WildCase(**entry) for entry in entries if not kinds or entry["kind"] in kinds]
