import numpy as np
from cellxr.testing import FormatSuite, Sample
from support.anndata_samples import sample_anndata, write_h5ad, write_zarr
from support.mudata_samples import sample_parts, write_mudata


def describe(path, adata):
    return Sample(path, adata.X, cells=list(adata.obs_names), genes=list(adata.var_names))


class TestH5ad(FormatSuite):
    format = "anndata"

    def write_sample(self, folder):
        adata = sample_anndata(500, 450)
        return describe(write_h5ad(folder / "sample.h5ad", adata), adata)


class TestZarr(FormatSuite):
    format = "anndata"

    def write_sample(self, folder):
        adata = sample_anndata(600, 500)
        adata.X.data[:] = np.random.default_rng(0).random(adata.X.nnz)  # to resist compression
        return describe(write_zarr(folder / "sample.zarr", adata), adata)


class TestH5mu(FormatSuite):
    format = "mudata"

    def write_sample(self, folder):
        modalities, shared = sample_parts(500, 450)
        parts = {"rna": modalities["rna"]}, shared
        return describe(write_mudata(folder / "sample.h5mu", parts), modalities["rna"])
