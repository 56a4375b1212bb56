"""Files from the real writer, against what it loaded from them."""

import json

import cellxr
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support.corpus import CORPUS

SUFFIX = ".expected.json"
STEMS = sorted(path.name.removesuffix(SUFFIX) for path in (CORPUS / "kana").glob(f"*{SUFFIX}"))


@pytest.mark.filterwarnings("error::cellxr.CellxrWarning")
@pytest.mark.parametrize("stem", STEMS)
@pytest.mark.one_stack
def test_matches_bakana(corpus, stem):
    folder = corpus / "kana"
    expected = json.loads((folder / f"{stem}{SUFFIX}").read_text(encoding="utf-8"))
    path = folder / f"{stem}.{'zip' if stem.startswith('zip') else 'kana'}"
    links = {"linked_files": folder / "linked_files"}
    ds = xr.open_dataset(path, engine="kana", **links).load()
    assert list(pd.unique(ds.modality.values)) == list(expected["modalities"])
    for modality, wanted in expected["modalities"].items():
        check_modality(ds.isel(gene=ds.modality.values == modality), wanted, stem)
    if expected["block_ids"] is not None:
        check_blocks(pd.Series(ds.block.data), expected, stem)
    if "retained_cells" in expected:
        assert np.flatnonzero(ds.retained).tolist() == expected["retained_cells"]
        assert ds.cluster.to_series().dropna().tolist() == expected["clusters"]
    if "retained" in ds:
        for name in ("X_pca", "X_tsne", "X_umap"):
            np.testing.assert_array_equal(ds[name][:, 0].notnull(), ds.retained)
        assert ds.marker_means.shape[1] == ds.cluster.to_series().nunique()
    report = cellxr.validate(path, **links)
    assert report.ok, report
    assert not [finding for finding in report.findings if finding.element.endswith("sums")]


def check_modality(ds, wanted, stem):
    if stem.startswith("zip2"):  # bakana regrouped the rows by their largest count
        ds = ds.isel(gene=pd.Index(ds.primary_id.values).get_indexer(wanted["feature_ids"]))
    counts = np.trunc(ds.X.values)
    assert counts.sum(axis=1).tolist() == wanted["cell_sums"]
    assert counts.sum(axis=0).tolist() == wanted["feature_sums"]
    if wanted["feature_ids"] is not None:
        assert ds.primary_id.values.tolist() == wanted["feature_ids"]
    if wanted["row_ids"] is not None:
        assert ds.input_row.values.tolist() == wanted["row_ids"]


def check_blocks(blocks, expected, stem):
    levels = expected["block_levels"]
    if stem in ("v2_1_sce", "v3_0_sce"):  # bakana saw the codes of a factor
        levels = [["s1", "s2", "s10"][code - 1] for code in levels]
    found = [None if pd.isna(block) else block for block in blocks]
    assert found == [levels[number] for number in expected["block_ids"]]
    assert list(blocks.cat.categories) == [level for level in levels if level is not None]
