"""A remote target never looks complete when it is not."""

import re
import tempfile
import traceback
import uuid
from pathlib import Path

import cellxr
import fsspec
import numpy as np
import pytest
import xarray as xr
from cellxr._write.remote import RemoteTarget
from support.s3 import SECRET
from upath import UPath


@pytest.fixture(autouse=True)
def temporary(tmp_path, monkeypatch):
    (tmp_path / "tmp").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "tmp"))
    return tmp_path / "tmp"


class Place:
    def __init__(self, url, options):
        self.url, self.options = url, options
        self.fs, self.root = fsspec.core.url_to_fs(url, use_listings_cache=False, **options)

    def convert(self, source, name, **keywords):
        return cellxr.convert(source, f"{self.url}/{name}", target_options=self.options, **keywords)

    def objects(self):
        paths = self.fs.find(self.root)
        return {path.removeprefix(f"{self.root}/"): self.fs.cat_file(path) for path in paths}


@pytest.fixture(params=["s3", "memory"])
def place(request):
    if request.param == "memory":
        return Place(f"memory://{uuid.uuid4().hex}", {})
    s3 = request.getfixturevalue("s3")
    return Place(s3.new_prefix(), s3.storage_options)


@pytest.fixture
def failing_upload(monkeypatch):
    put = RemoteTarget._put

    def put_or_fail(self, file, key, *args, **options):
        if key.endswith("parts/rows"):
            raise ConnectionResetError("the line dropped")
        put(self, file, key, *args, **options)

    return lambda: monkeypatch.setattr(RemoteTarget, "_put", put_or_fail)


def test_a_file_is_replaced_only_when_asked(file_writer, place, dataset, counts, temporary):
    place.convert(dataset, "a b[1].rows")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        place.convert(dataset.isel(cell=[0]), "a b[1].rows")
    assert place.objects() == {"a b[1].rows": counts.tobytes()}
    place.convert(dataset.isel(cell=[0]), "a b[1].rows", overwrite=True)
    assert place.objects() == {"a b[1].rows": counts[0].tobytes()}
    assert not list(temporary.iterdir())


def test_nothing_remote_changes_while_the_writer_works(writer, place, dataset):
    place.convert(dataset, "x", to=writer.name)
    before, seen = place.objects(), []
    writer.midway = lambda output: seen.append(place.objects())
    place.convert(dataset.isel(cell=[0]), "x", to=writer.name, overwrite=True)
    assert seen == [before] != [place.objects()]


def test_a_rival_that_appears_meanwhile_is_kept(file_writer, place, dataset):
    file_writer.midway = lambda output: place.fs.pipe_file(f"{place.root}/x.rows", b"rival")
    with pytest.raises(FileExistsError):
        place.convert(dataset, "x.rows")
    assert place.objects() == {"x.rows": b"rival"}


def test_a_replaced_store_has_no_stale_objects(folder_writer, place, dataset, counts):
    place.convert(dataset, "x.shelf")
    for name in ("x.shelf/parts/stale[0]", "x.shelf2/neighbour"):
        place.fs.pipe_file(f"{place.root}/{name}", b"old")
    place.convert(dataset.isel(cell=[0]), "x.shelf", overwrite=True)
    assert place.objects() == {
        "x.shelf/index": b"complete",
        "x.shelf/parts/rows": counts[0].tobytes(),
        "x.shelf2/neighbour": b"old",
    }


def test_a_folder_that_is_no_store_is_kept(folder_writer, place, dataset):
    place.fs.pipe_file(f"{place.root}/x.shelf/thesis.tex", b"precious")
    with pytest.raises(FileExistsError, match="not a shelf store"):
        place.convert(dataset, "x.shelf", overwrite=True)
    assert place.objects() == {"x.shelf/thesis.tex": b"precious"}


def test_a_broken_upload(folder_writer, place, dataset, counts, failing_upload, monkeypatch):
    place.convert(dataset, "x.shelf")
    failing_upload()
    with pytest.raises(OSError, match="the line dropped") as caught:
        place.convert(dataset.isel(cell=[0]), "x.shelf", overwrite=True)
    assert "x.shelf/index" not in place.objects()
    kept = Path(re.search(r"kept in (.*)\.$", str(caught.value))[1])
    assert (kept / "parts" / "rows").read_bytes() == counts[0].tobytes()
    monkeypatch.undo()
    with pytest.raises(FileExistsError, match="unfinished"):
        place.convert(dataset, "x.shelf")
    place.convert(dataset, "x.shelf", overwrite=True)
    assert sorted(place.objects()) == ["x.shelf/index", "x.shelf/parts/rows"]


def test_a_zarr_store_without_its_root_does_not_open(place, dataset, counts):
    place.convert(dataset, "x.zarr")
    url = f"{place.url}/x.zarr"
    np.testing.assert_array_equal(cellxr.open_dataset(url, storage_options=place.options).X, counts)
    place.fs.rm_file(f"{place.root}/x.zarr/zarr.json")
    with pytest.raises(cellxr.CellxrError):
        cellxr.open_dataset(url, storage_options=place.options)


def test_a_file_of_several_parts(file_writer, s3):
    values = np.arange(2_200_000).reshape(1000, -1)
    url = f"{s3.new_prefix()}/x.rows"
    dataset = xr.Dataset({"X": (("cell", "gene"), values)})
    cellxr.convert(dataset, UPath(url, **s3.storage_options))
    assert s3.path(url).read_bytes() == values.tobytes()


@pytest.mark.parametrize("name", ["x.h5ad", "x.zarr", "x.korg"])
def test_storage_options_serve_the_target_and_are_not_written(s3, source, name):
    url, options = s3.put(source), s3.storage_options
    opened = cellxr.open_dataset(url, storage_options=options)
    keywords = {"storage_options": options, "compression": "none"}
    for given, passed in ((url, keywords), (source, keywords), (opened, {"compression": "none"})):
        cellxr.convert(given, f"{(prefix := s3.new_prefix())}/{name}", **passed)
        data = b"".join(p.read_bytes() for p in s3.path(prefix).rglob("*") if p.is_file())
        assert b"cell11" in data
        assert not any(secret.encode() in data for secret in options.values())


def test_a_signature_is_not_written(http_server, source, out):
    url = f"{http_server.put(source)}?X-Amz-Signature=0123456789abcdef"
    cellxr.convert(url, out / "x.h5ad", compression="none")
    assert b"0123456789abcdef" not in (out / "x.h5ad").read_bytes()


def test_a_refusal_shows_no_secret(file_writer, s3, dataset):
    options = s3.storage_options | {"secret": f"wrong-{SECRET}"}
    with pytest.raises(PermissionError, match="target_options") as caught:
        cellxr.convert(dataset, f"{s3.new_prefix()}/x.rows", target_options=options)
    assert SECRET not in "".join(traceback.format_exception(caught.value))


def test_a_missing_bucket_shows_before_the_work(file_writer, s3, dataset):
    file_writer.midway = lambda output: pytest.fail("the writer ran")
    with pytest.raises(FileNotFoundError, match="no such bucket"):
        cellxr.convert(dataset, "s3://absent/x.rows", target_options=s3.storage_options)


def test_http_cannot_be_written(file_writer, http_server, source, dataset):
    with pytest.raises(ValueError, match="cannot be written") as caught:
        cellxr.convert(dataset, f"{http_server.put(source)}.rows?token=hidden")
    assert "hidden" not in str(caught.value)
