"""From real files of several formats in a bucket to one normalised, converted dataset."""

import shutil

import anndata as ad
import cellxr
import numpy as np
import pytest
import scanpy as sc
import scipy.sparse as sp

FILES = {"v3": "cr30.h5", "v2": "cr12.h5"}


@pytest.mark.one_stack
@pytest.mark.filterwarnings("ignore:.*names are not unique")
def test_concat_qc_normalize_aggregate_convert(corpus, s3, tmp_path):
    expected = {}
    for name, file in FILES.items():
        (outs := tmp_path / "study" / name / "outs").mkdir(parents=True)
        shutil.copy(corpus / "tenx" / file, outs / "filtered_feature_bc_matrix.h5")
        expected[name] = sc.read_10x_h5(corpus / "tenx" / file, gex_only=False)
        expected[name].var_names = expected[name].var["gene_ids"].to_numpy()
    bucket, keys = s3.put(tmp_path / "study"), {"storage_options": s3.storage_options}

    atlas = cellxr.concat(f"{bucket}/*/outs/filtered_feature_bc_matrix.h5", **keys)
    good = atlas.sel(cell=atlas.cellxr.qc(np.zeros(atlas.sizes["gene"], bool)).total_counts > 0)
    means = good.cellxr.normalize().cellxr.aggregate("sample", "mean")
    cellxr.convert(good, tmp_path / "atlas.zarr")

    joined = ad.concat(dict(sorted(expected.items())), join="outer", label="sample")
    joined = joined[joined.X.sum(axis=1).A1 > 0, atlas.gene_id.values].copy()
    written = ad.read_zarr(tmp_path / "atlas.zarr")
    np.testing.assert_array_equal(written.X.toarray(), joined.X.toarray())
    sc.pp.normalize_total(joined, target_sum=1e4)
    sc.pp.log1p(joined)
    by_scanpy = sc.get.aggregate(joined, "sample", "mean").layers["mean"]
    np.testing.assert_allclose(means, sp.csr_array(by_scanpy).toarray(), rtol=1e-4)


def test_a_geo_archive_of_mixed_formats(corpus, s3):
    archive = corpus.parent / "wild" / "reports" / "geo-mixed" / "GSE1_RAW.tar"
    if not archive.exists():
        pytest.skip("no files from the field")
    ds = cellxr.concat(s3.put(archive), storage_options=s3.storage_options)
    assert ds.cellxr.aggregate("sample").sum("gene").values.tolist() == [55, 110, 165]
    assert all(name.startswith("GSM") for name in ds["sample"].dtype.categories)
