"""Random objects, written by anndata, read as anndata reads them."""

import anndata as ad
import awkward as ak
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr
from support.anndata_samples import CONTAINERS, assert_reads_as, sample_anndata, write

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*[Aa]wkward"),
    pytest.mark.filterwarnings("error::cellxr.CellxrWarning"),
]

NUMBERS = ["bool", "int8", "uint16", "int32", "int64", "uint64", "float32", "float64"]
WORDS = np.array(["", "NA", "nan", "B cell", "Müller", "细胞", "a/b", "x" * 70], object)


def numbers(rng, shape):
    values = rng.integers(0, 100, shape) * (rng.random(shape) < rng.random())
    return values.astype(rng.choice(NUMBERS))


def matrix(rng, shape):
    return rng.choice([np.asarray, sp.csr_matrix, sp.csc_matrix])(numbers(rng, shape))


def categorical(rng, length):
    categories = [rng.permutation(WORDS), np.arange(300)[::-1], np.array([0.5, -1.0])]
    labels = categories[rng.integers(3)]
    codes = rng.integers(-1, len(labels), length)
    return pd.Categorical.from_codes(codes, labels, ordered=bool(rng.integers(2)))


def nullable(rng, values, dtype):
    array = pd.array(values, dtype)
    array[rng.random(len(values)) < 0.3] = None
    return array


COLUMNS = [
    numbers,
    categorical,
    lambda rng, n: np.where(rng.random(n) < 0.3, np.nan, rng.normal(size=n)),
    lambda rng, n: rng.choice(WORDS, n),
    lambda rng, n: nullable(rng, rng.integers(0, 99, n), rng.choice(["Int8", "UInt32", "Int64"])),
    lambda rng, n: nullable(rng, rng.random(n) < 0.5, "boolean"),
    lambda rng, n: nullable(rng, rng.choice(WORDS, n), "string"),
    lambda rng, n: nullable(rng, rng.choice(WORDS, n), pd.StringDtype(na_value=np.nan)),
]


def frame(rng, index, most=4):
    kinds = rng.permutation(len(COLUMNS))[: rng.integers(most + 1)]
    return pd.DataFrame({f"c {k}": COLUMNS[k](rng, len(index)) for k in kinds}, index=index)


def labels(rng, prefix, length):
    name = rng.choice([None, f"{prefix}_id"])
    return pd.Index([f"{prefix}é{number}" for number in rng.permutation(length)], name=name)


def ragged(rng, length):
    return ak.Array(
        [[{"n": k, "s": "é" * k} for k in range(n)] for n in rng.integers(1, 4, length)]
    )


def some(rng, makers, most):
    chosen = rng.permutation(list(makers))[: rng.integers(most + 1)]
    return {str(name): makers[name]() for name in chosen}


def aligned(rng, index):
    length = len(index)
    makers = {
        "matrix": lambda: matrix(rng, (length, 3)),
        "cube": lambda: numbers(rng, (length, 2, 3)),
        "table": lambda: frame(rng, index, 2),
        "ragged": lambda: ragged(rng, length),
    }
    return some(rng, makers, 2)


def unstructured(rng, most=4):
    makers = {
        "none": lambda: None,
        "number": lambda: [True, -3, 2.5, np.complex128(1 + 2j), np.float32(0.25)][rng.integers(5)],
        "text": lambda: rng.choice(WORDS),
        "words": lambda: rng.choice(WORDS, (2, 2)),
        "empty": lambda: np.empty(0),
        "matrix": lambda: matrix(rng, (2, 3)),
        "column": lambda: COLUMNS[rng.integers(len(COLUMNS))](rng, 3),
        "frame": lambda: frame(rng, labels(rng, "row", 3), 2),
        "records": lambda: np.array([("a", 1.5)], [("T/NK", "U3"), ("score", "f4")]),
        "ragged": lambda: ragged(rng, 2),
        "nested": lambda: unstructured(rng, most - 1),
    }
    return some(rng, makers, most)


def random_anndata(rng):
    shape = tuple(rng.integers(1, 30, 2))
    cells, genes = labels(rng, "cell", shape[0]), labels(rng, "gene", shape[1])
    adata = ad.AnnData(
        matrix(rng, shape) if rng.random() < 0.9 else None,
        obs=frame(rng, cells),
        var=frame(rng, genes, 2),
        layers=some(rng, {"counts": lambda: matrix(rng, shape)}, 1),
        obsm=aligned(rng, cells),
        varm=aligned(rng, genes),
        obsp=some(rng, {"graph": lambda: matrix(rng, shape[:1] * 2)}, 1),
        varp=some(rng, {"graph": lambda: matrix(rng, shape[1:] * 2)}, 1),
        uns=unstructured(rng),
    )
    if rng.random() < 0.3:
        var = frame(rng, labels(rng, "raw", 33), 1)
        wide = matrix(rng, (shape[0], 33))
        adata.raw = ad.AnnData(wide, obs=adata.obs[[]], var=var, varm={"m": numbers(rng, (33, 2))})
    return adata


@pytest.mark.parametrize(
    ("container", "seed"),
    [
        (container, 100 * number + seed)
        for number, container in enumerate(CONTAINERS)
        for seed in range(8 if "h5ad" in container else 2)
    ],
)
def test_random_objects(tmp_path, container, seed):
    assert_reads_as(*write(tmp_path, container, random_anndata(np.random.default_rng(seed))))


@pytest.mark.parametrize("container", ["h5ad-gzip", "zarr3-sharded"])
def test_random_selections(tmp_path, container):
    rng, adata = np.random.default_rng(0), sample_anndata(40, 25)
    adata.layers["by_gene"] = adata.X.tocsc()
    for number, make in enumerate(COLUMNS):
        adata.obs[f"c{number}"] = make(rng, 40)
    path, _ = write(tmp_path, container, adata)
    ds = xr.open_dataset(path, engine="anndata", cache=False)
    for _ in range(4):
        keys = [
            [rng.integers(-n, n, 9), rng.random(n) < 0.3, slice(None, 3, -2), slice(0)][kind]
            for n, kind in zip(adata.shape, rng.integers(4, size=2), strict=True)
        ]
        part, expected = ds.isel(cell=keys[0], gene=keys[1]), adata.X.toarray()[keys[0]][:, keys[1]]
        for name, factor in [("X", 1), ("by_gene", 1), ("dense", 2)]:
            np.testing.assert_array_equal(part[name].values, expected * factor, strict=True)
        for name, column in adata.obs.iloc[keys[0]].items():
            found = part[name].to_series()
            assert found.isna().tolist() == column.isna().tolist()
            assert found.dropna().tolist() == column.dropna().tolist()
