"""Synthetic MuData and SpatialData, put together from anndata's elements."""

import warnings

import anndata as ad
import h5py
import numpy as np
import pandas as pd
import scipy.sparse as sp
import zarr

from support.anndata_samples import sample_anndata


def sample_parts(cells=12, genes=7):
    """The modalities, and the global slots. `prot` has some cells only, in another order."""
    rna, rng = sample_anndata(cells, genes), np.random.default_rng(1)
    names = rna.obs_names[rng.permutation(cells)[: cells // 2]]
    counts = rng.poisson(3, (len(names), 2)).astype(np.float32)
    prot = ad.AnnData(counts, pd.DataFrame(index=names), pd.DataFrame(index=["CD4", "gene0"]))
    order = rna.obs_names[rng.permutation(cells)]
    columns = {"donor": pd.Categorical(rng.choice(["d1", "d2"], cells)), "depth": rng.random(cells)}
    shared = {
        "obs": pd.DataFrame(columns, index=order),
        "var": pd.DataFrame({"rank": np.arange(genes + 2)}, [*rna.var_names, *prot.var_names]),
        "obsm": {
            "X_joint": rng.random((cells, 2)),
            "scores": pd.DataFrame({"a": rng.random(cells)}, index=order),
        },
        "obsp": {"wnn": sp.random(cells, cells, 3 / cells, "csr", random_state=rng)},
        "varm": {"loadings": rng.random((genes + 2, 3))},
        "uns": {"title": "joint", "study": "synthetic"},
    }
    return {"rna": rna, "prot": prot}, shared


def put_mudata(root, modalities, shared, *, is_early=False):
    """`is_early` leaves out the marks of the root and the maps, as the first releases did."""
    slots = {name: dict(shared.get(name, {})) for name in ("obsm", "varm")}
    slots |= {"obsmap": {}, "varmap": {}}
    mod, start = root.require_group("mod"), 0
    for name, adata in modalities.items():
        ad.io.write_elem(mod, name, adata)
        genes = np.zeros(len(shared["var"]), np.uint32)
        genes[start : start + adata.n_vars] = np.arange(adata.n_vars) + 1
        start += adata.n_vars
        cells = (adata.obs_names.get_indexer(shared["obs"].index) + 1).astype(np.uint32)
        for axis, numbers in (("obs", cells), ("var", genes)):
            slots[f"{axis}map"][name], slots[f"{axis}m"][name] = numbers, numbers > 0
    for name, value in (shared | slots).items():
        if not (is_early and name.endswith("map")):
            ad.io.write_elem(root, name, value)
    if not is_early:
        root.attrs.update({"encoding-type": "MuData", "encoding-version": "0.1.0", "axis": 0})
        mod.attrs["mod-order"] = list(modalities)


def write_mudata(path, parts=None, *, zarr_format=3, **options):
    """HDF5 behind MuData's user block, or Zarr if `path` ends so."""
    parts = sample_parts() if parts is None else parts
    with ad.settings.override(allow_write_nullable_strings=True):
        if path.suffix == ".zarr":
            with warnings.catch_warnings(action="ignore"):
                put_mudata(
                    zarr.open_group(path, mode="w", zarr_format=zarr_format), *parts, **options
                )
            return path
        with h5py.File(path, "w", userblock_size=512) as file:
            put_mudata(file, *parts, **options)
    with path.open("r+b") as file:
        file.write(b"MuData (format-version=0.1.0;creator=tests)")
    return path


def write_spatialdata(path, tables, *, zarr_format=3, parent="tables"):
    """A store that is consolidated only at its root."""
    with (
        warnings.catch_warnings(action="ignore"),
        ad.settings.override(allow_write_nullable_strings=True),
    ):
        root = zarr.open_group(path, mode="w", zarr_format=zarr_format)
        root.create_array("images/picture", shape=(4, 4), dtype="u1")
        for name, adata in tables.items():
            ad.io.write_elem(root.require_group(parent), name, adata)
        zarr.consolidate_metadata(path)
    return path


def write_sample(folder):
    return write_mudata(folder / "sample.h5mu")
