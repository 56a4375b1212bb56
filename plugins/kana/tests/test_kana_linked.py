"""Analyses that only name their input files."""

import io

import cellxr
import numpy as np
import pytest
import xarray as xr
from cellxr import CellxrError, CellxrWarning, FormatError
from support import kana_samples as k
from support.kana_samples import COUNTS, PARAMETERS, RESULTS, listed

FILES = k.small_input().files
BY_ID = {f"id{number}": data for number, (_, _, data) in enumerate(FILES)}
BY_NAME = {name: data for _, name, data in FILES}
MATRIX = f"{PARAMETERS}/datasets/0/files/0"


def opened(linked_files, changes=None, inputs=None, **keywords):
    data = k.small_kana(changes, inputs, linked=True)
    return xr.open_dataset(data, engine="kana", linked_files=linked_files, **keywords)


def folder_of(files, path):
    path.mkdir(exist_ok=True)
    for name, data in files.items():
        (path / name).write_bytes(data)
    return path


def test_without_the_files_results_open_and_x_lists_what_it_needs():
    changes = {
        "snn_graph_cluster/results/clusters": [0, 1] * 3,
        f"{RESULTS}/feature_names/RNA": list("abcd"),
    }
    ds = opened(None, changes)
    assert (listed(ds.cluster), listed(ds.gene)) == ([0, 1] * 3, list("abcd"))
    with pytest.raises(CellxrError, match=r"matrix.mtx.*id0.*cells.tsv.*id2.*linked_files="):
        ds.X.load()
    report = cellxr.validate(k.small_kana(linked=True))
    assert [(f.severity, f.element) for f in report.findings] == [("warning", "X")]


@pytest.mark.parametrize("files", [BY_ID, BY_NAME, dict.fromkeys(BY_NAME, b"wrong") | BY_ID])
def test_by_id_and_then_by_name(tmp_path, files):
    folder = folder_of(files, tmp_path)
    ways = [
        folder,
        str(folder),
        files,
        {key: folder / key for key in files},
        {key: io.BytesIO(data) for key, data in files.items()},
        files.get,
        files.__getitem__,
        lambda key: folder / key,
    ]
    for linked_files in ways:
        np.testing.assert_array_equal(opened(linked_files).X, COUNTS)


def test_a_folder_in_a_bucket(tmp_path, s3):
    url = s3.put(folder_of(BY_NAME, tmp_path))
    np.testing.assert_array_equal(opened(url, storage_options=s3.storage_options).X, COUNTS)


@pytest.mark.parametrize("key", ["../outside", "..\\outside", "{}/outside", "link", "up/outside"])
def test_nothing_leads_outside_the_folder(tmp_path, key):
    (tmp_path / "outside").write_bytes(BY_ID["id0"])
    folder = folder_of({name: BY_ID[name] for name in ("id1", "id2")}, tmp_path / "folder")
    (folder / "link").symlink_to(tmp_path / "outside")
    (folder / "up").symlink_to(tmp_path)
    changes = {f"{MATRIX}/{member}": key.format(tmp_path) for member in ("id", "name")}
    with pytest.warns(CellxrWarning, match="linked_files lacks"):
        ds = opened(folder, changes)
    with pytest.raises(CellxrError, match="needs the linked files"):
        ds.X.load()


def test_a_name_that_two_inputs_share_finds_neither():
    with pytest.warns(CellxrWarning, match="lacks 'matrix.mtx'"):
        opened(BY_NAME, inputs=[k.small_input("a"), k.small_input("b")])


def test_signs_of_a_wrong_file(tmp_path):
    with pytest.raises(FormatError, match="analysed had 7"):
        opened(folder_of(BY_NAME, tmp_path), {f"{MATRIX}/id": f"mtx_matrix.mtx_7_{'0' * 32}"})
    with pytest.warns(CellxrWarning, match="may be the wrong one"):
        opened(BY_ID, {f"{RESULTS}/feature_names/RNA": list("abcd")})


def test_linked_files_of_the_wrong_kind(tmp_path):
    for wrong in (5, folder_of(BY_ID, tmp_path) / "id0"):
        with pytest.raises(CellxrError, match="not a folder, a mapping or a callable"):
            opened(wrong)
