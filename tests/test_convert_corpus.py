"""anndata reads what we make of every real file."""

import cellxr
import numpy as np
import pytest
import scipy.sparse as sp
import xarray as xr
from support.anndata_samples import read_reference
from support.corpus import load_cases

pytestmark = [pytest.mark.one_stack, pytest.mark.filterwarnings("ignore::cellxr.CellxrWarning")]

LARGEST_WHOLE = 20_000_000  # elements; of a larger matrix, the last cells are converted
CASES = load_cases()
# The two writers share all but their store, so a quarter of the files is enough for Zarr.
ALSO_AS_ZARR = {case.id for case in CASES[::4]}


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.id)
def test_anndata_reads_the_target(case, tmp_path):
    targets = [("x.h5ad", None), *[("x.zarr", "gene")] * (case.id in ALSO_AS_ZARR)]
    cells = slice(-200, None) if np.prod(case.shape) > LARGEST_WHOLE else slice(None)
    with xr.open_dataset(case.source, engine=case.engine, cache=False, **case.keywords()) as whole:
        dataset = whole.isel(cell=cells)
        for name, layout in targets:
            report = cellxr.convert(dataset, tmp_path / name, layout=layout)
            found = read_reference(tmp_path / name)
            check_annotation(found, dataset, {finding.element for finding in report.findings})
            if "X" not in dataset:
                assert found.X is None
                continue
            data = dataset["X"].data
            expected = data if isinstance(data, np.ndarray) else data.to_scipy()
            assert_same_matrix(sp.csr_array(found.X), sp.csr_array(expected))
            if case.cell_sums is not None:
                sums = np.asarray(found.X.astype(float).sum(axis=1)).ravel()
                wanted = np.array(case.cell_sums, float)[cells]
                np.testing.assert_allclose(sums, wanted, rtol=1e-9, atol=1e-9)


def check_annotation(found, dataset, reported):
    for dim, slot in (("cell", "obs"), ("gene", "var")):
        frame = getattr(found, slot)
        assert list(frame.index) == dataset.get(f"{dim}_original", dataset[dim]).values.tolist()
        for variable in dataset.data_vars.values():
            name = variable.encoding.get("stored_name")
            if variable.encoding.get("slot") == slot and f"{slot}/{name}" not in reported:
                assert values_of(frame[name]) == values_of(variable.to_series()), name


def values_of(series):
    return [None if gone else v for v, gone in zip(series.tolist(), series.isna(), strict=True)]


def assert_same_matrix(found, expected):
    assert found.shape == expected.shape
    for part in ("indptr", "indices"):
        np.testing.assert_array_equal(getattr(found, part), getattr(expected, part))
    np.testing.assert_array_equal(found.data, expected.data, strict=True)
