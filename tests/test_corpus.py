"""Every real file opens as it should, by every route."""

import functools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support.corpus import load_cases

LARGEST_DENSE = 20_000_000  # elements; larger matrices are loaded as sparse ones

pytestmark = pytest.mark.parametrize("case", load_cases(), ids=lambda case: case.id)


@pytest.fixture(scope="module")
def on_s3(s3):
    return functools.cache(s3.put)


@pytest.fixture(scope="module")
def on_http(http_server):
    return functools.cache(http_server.put)


def test_by_engine_name(case):
    check(case, str, engine=case.engine)


@pytest.mark.one_stack
def test_by_content(case):
    check(case, str, engine="cellxr")


@pytest.mark.one_stack
def test_over_s3(case, s3, on_s3):
    check(case, on_s3, engine=case.engine, storage_options=s3.storage_options)


@pytest.mark.one_stack
def test_over_http(case, on_http):
    check(case, on_http, engine=case.engine)


def check(case, locate, **keywords):
    if np.prod(case.shape) > LARGEST_DENSE:
        keywords["sparse"] = True
    with xr.open_dataset(locate(case.source), **case.keywords(locate), **keywords) as ds:
        assert [ds.sizes["cell"], ds.sizes["gene"]] == case.shape
        for name, expected in case.starts_with.items():
            check_start(ds[name], expected)
        if case.cell_sums is not None or case.gene_sums is not None:
            check_sums(ds["X"], case)


def check_start(variable, expected):
    head = variable[: len(expected)].to_series()
    found = [None if pd.isna(value) else value for value in head.tolist()]
    wanted = [pytest.approx(value) if isinstance(value, float) else value for value in expected]
    assert found == wanted, variable.name


def check_sums(variable, case):
    assert variable.dims == ("cell", "gene")
    data = variable.data
    matrix = (data if isinstance(data, np.ndarray) else data.to_scipy()).astype(np.float64)
    for axis, expected in [(1, case.cell_sums), (0, case.gene_sums)]:
        if expected is not None:
            sums = np.asarray(matrix.sum(axis=axis)).ravel()
            np.testing.assert_allclose(sums, np.array(expected, float), rtol=1e-9, atol=1e-9)
