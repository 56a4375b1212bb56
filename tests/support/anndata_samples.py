"""Synthetic AnnData files, and the comparison of what cellxr reads with what anndata reads."""

import warnings
import zipfile
from collections.abc import Mapping

import anndata as ad
import cellxr
import h5py
import numpy as np
import pandas as pd
import scipy.sparse as sp
import zarr
from cellxr.plugin import Array, Source, open_content

CONTAINERS = ("h5ad", "h5ad-gzip", "zarr2", "zarr3", "zarr3-sharded", "zarr2-zip", "zarr3-zip")


def sample_anndata(cells=12, genes=7, seed=0):
    """A small object with something in every slot."""
    rng = np.random.default_rng(seed)
    counts = rng.poisson(0.7, (cells, genes + 2)).astype(np.float32)
    obs = pd.DataFrame(
        {
            "cell_type": pd.Categorical.from_codes(np.arange(cells) % 3, ["T", "B", "NK"]),
            "depth": counts.sum(axis=1),
        },
        index=[f"cell{number}" for number in range(cells)],
    )
    var = pd.DataFrame(
        {"gene_id": [f"ENSG{number:05}" for number in range(genes + 2)]},
        index=[f"gene{number}" for number in range(genes + 2)],
    )
    adata = ad.AnnData(
        sp.csr_matrix(counts[:, :genes]),
        obs=obs,
        var=var.iloc[:genes].copy(),
        layers={"dense": counts[:, :genes] * 2},
        obsm={"X_pca": rng.normal(size=(cells, 3))},
        varm={"PCs": rng.normal(size=(genes, 3))},
        obsp={"distances": sp.csr_matrix(np.eye(cells, k=1))},
        uns={"title": "synthetic", "pca": {"variance": np.array([3.0, 2.0, 1.0])}},
    )
    adata.raw = ad.AnnData(sp.csr_matrix(counts), obs=obs[[]], var=var)
    return adata


def write_h5ad(path, adata=None, **options):
    """Write `adata`, or the sample, and return the path."""
    with ad.settings.override(allow_write_nullable_strings=True):
        adata = sample_anndata() if adata is None else adata
        ad.io.write_h5ad(path, adata, convert_strings_to_categoricals=False, **options)
    return path


def write_zarr(path, adata=None, *, version=3, sharded=False, consolidated=True):
    """Write `adata`, or the sample, and return the path."""
    adata = sample_anndata() if adata is None else adata
    settings = {"allow_write_nullable_strings": True, "auto_shard_zarr_v3": sharded}
    if hasattr(ad.settings, "zarr_write_format"):
        settings["zarr_write_format"] = version
    with warnings.catch_warnings(action="ignore"), ad.settings.override(**settings):
        ad.io.write_elem(zarr.open_group(path, mode="w", zarr_format=version), "/", adata)
        if consolidated:
            zarr.consolidate_metadata(path)
    return path


def write(folder, container, adata=None):
    """Write into `folder` as one of `CONTAINERS`. Give the path, and what anndata reads back."""
    kind, _, variant = container.partition("-")
    if kind == "h5ad":
        path = write_h5ad(folder / "sample.h5ad", adata, compression=variant or None)
        return path, read_reference(path)
    path = write_zarr(
        folder / "sample.zarr", adata, version=int(kind[-1]), sharded=variant == "sharded"
    )
    return zipped(path) if variant == "zip" else path, read_reference(path)


def zipped(store):
    target = store.with_suffix(".zarr.zip")
    with zipfile.ZipFile(target, "w") as archive:
        for path in sorted(store.rglob("*")):
            if path.is_file():
                archive.write(path, path.relative_to(store).as_posix())
    return target


def read_reference(path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return ad.read_zarr(path) if path.is_dir() else ad.read_h5ad(path)


def loaded(value):
    """Any part of a plugin's description, in memory."""
    value = value() if callable(value) else value
    if isinstance(value, Mapping):
        return {name: loaded(inner) for name, inner in value.items()}
    return value.load() if isinstance(value, Array) else value


def read_uns(path):
    return loaded(open_content(Source.at(path), "anndata").uns)


def assert_reads_as(path, adata):
    """Every element of the source has the values and the type that it has in `adata`."""
    content = open_content(Source.at(path), "anndata")
    _assert_axis(content.cells, content.cell_index_name, content.obs, adata.obs, "obs")
    _assert_genes(content, adata, "")
    for slot in ("layers", "obsm", "obsp", "varp"):
        expected = {key: value for key, value in getattr(adata, slot).items() if key is not None}
        assert_same(loaded(getattr(content, slot)), expected, slot)
    assert_same(loaded(content.uns), adata.uns, "uns")
    assert list(content.groups) == ([] if adata.raw is None else ["raw"])
    if adata.raw is not None:
        _assert_genes(content.groups["raw"](), adata.raw, "raw/")
    with cellxr.open_dataset(path) as ds:
        assert (ds.sizes["cell"], ds.sizes["gene"]) == adata.shape
        ds.load()


def _assert_genes(content, adata, prefix):
    _assert_axis(content.genes, content.gene_index_name, content.var, adata.var, f"{prefix}var")
    assert_same(loaded(content.X), adata.X, f"{prefix}X")
    assert_same(loaded(content.varm), dict(adata.varm), f"{prefix}varm")


def _assert_axis(labels, name, columns, frame, where):
    assert (list(labels), name) == (list(frame.index), frame.index.name), where
    assert_same(loaded(columns), frame, where)


def assert_same(found, expected, where=""):
    if isinstance(expected, pd.DataFrame):
        if isinstance(found, dict):
            found = pd.DataFrame(found, index=expected.index)
        assert list(found.columns) == list(expected.columns), where
        # An empty index has no labels from which pandas could tell its type.
        checks = {"check_column_type": False, "check_index_type": len(expected) > 0 and "equiv"}
        pd.testing.assert_frame_equal(found, expected, **checks, obj=where)
    elif isinstance(expected, Mapping):
        assert sorted(found) == sorted(expected), where
        for name, value in expected.items():
            assert_same(found[name], value, f"{where}/{name}")
    elif sp.issparse(expected):
        assert (found.format, found.dtype) == (expected.format, expected.dtype), where
        np.testing.assert_array_equal(found.toarray(), expected.toarray(), where)
    elif isinstance(expected, pd.api.extensions.ExtensionArray):
        pd.testing.assert_extension_array_equal(found, expected, obj=where)
    elif isinstance(expected, np.ndarray):
        _assert_same_array(found, expected, where)
    elif hasattr(expected, "layout"):
        items = [item.to_list() if hasattr(item, "to_list") else item for item in found]
        np.testing.assert_equal(items, expected.to_list(), where)
    else:
        expected = expected.item() if isinstance(expected, np.generic) else expected
        assert type(found) is type(expected), where
        np.testing.assert_equal(found, expected, where)


def _assert_same_array(found, expected, where):
    assert found.dtype.names == expected.dtype.names, where
    for field in expected.dtype.names or ():
        _assert_same_array(found[field], expected[field], f"{where}/{field}")
    if not expected.dtype.names:
        expected = expected.astype(object) if expected.dtype.kind in "UT" else expected
        np.testing.assert_array_equal(found, expected, where, strict=True)


def put(group, name, value, kind=None, version=None, **attrs):
    """Store an array, or a dict of them as a group, in h5py or zarr, with exactly these marks."""
    if name in group:
        del group[name]
    if isinstance(value, dict):
        node = group.create_group(name)
        for key, inner in value.items():
            put(node, key, inner)
    elif not isinstance(group, h5py.Group):
        values = np.asarray(value)
        dtype = str if values.dtype.kind == "U" else values.dtype
        node = group.create_array(name, shape=values.shape, dtype=dtype)
        node[...] = values
    elif np.asarray(value).dtype.kind == "U":
        node = group.create_dataset(name, data=np.asarray(value, object), dtype=h5py.string_dtype())
    else:
        node = group.create_dataset(name, data=value)
    marks = {"encoding-type": kind, "encoding-version": version, **attrs}
    node.attrs.update({key: mark for key, mark in marks.items() if mark is not None})
    return node


def put_column(frame, name, *args, **attrs):
    """`put`, and list the element among a data frame's columns."""
    frame.attrs["column-order"] = [*frame.attrs["column-order"], name]
    return put(frame, name, *args, **attrs)


def values_of(variable):
    """A column as a list, with None for what is missing."""
    return [None if pd.isna(value) else value for value in variable.to_series().tolist()]
