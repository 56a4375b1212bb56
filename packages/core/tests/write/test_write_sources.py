"""The source is never the target."""

import os

import cellxr
import fsspec
import pytest
import xarray as xr


def refused(source, target, **keywords):
    with pytest.raises(ValueError, match=r"the source .*Choose another target"):
        cellxr.convert(source, target, overwrite=True, **keywords)


@pytest.fixture
def store(dataset, out):
    cellxr.convert(dataset, out / "x.zarr")
    return out / "x.zarr"


def test_by_any_spelling(source, out, monkeypatch):
    before = source.read_bytes()
    (out / "soft.bin").symlink_to(source)
    (out / "folder").symlink_to(source.parent)
    os.link(source, out / "hard.bin")
    monkeypatch.chdir(out)
    names = ["soft.bin", "hard.bin", "folder/counts.bin", "../in/./counts.bin", source.as_uri()]
    for name in [source, *names]:
        refused(source, name)
        refused(name, source)
    with source.open("rb") as file:
        refused(file, source)
    refused(f"simplecache::{source.as_uri()}", source)
    assert source.read_bytes() == before


def test_inside_or_around_a_store(store, source):
    refused(store, f"{store}/")
    refused(store, store / "uns" / "copy.zarr")
    refused(store, store / "copy.h5ad")
    refused(store.parent, store)
    refused(store.parent, store / "copy.h5ad")
    refused(source.rename(store / "counts.bin"), store)


def test_the_lazy_sources_of_a_dataset(source, store):
    first, second = cellxr.open_dataset(source), cellxr.open_dataset(store)
    refused(first.isel(cell=[0]), source)
    mixed = xr.Dataset({"X": first.X.variable, "other": second.X.variable}, first.coords)
    refused(mixed, source)
    refused(mixed, store)
    chunked = xr.Dataset({"X": cellxr.open_dataset(source, chunks={}).X * 2})
    refused(chunked, source)


def test_a_folder_of_loose_files_may_gain_one_but_lose_none(out):
    (out / "matrix.mtx").write_text(
        "%%MatrixMarket matrix coordinate integer general\n1 1 1\n1 1 3\n"
    )
    (out / "barcodes.tsv").write_text("A\n")
    (out / "features.tsv").write_text("ENSG01\tCD19\n")
    for _ in range(2):
        cellxr.convert(out, out / "x.h5ad", overwrite=True, format="mtx")
    for source in (out, out / "matrix.mtx"):
        for name in ("matrix.mtx", "barcodes.tsv", "features.tsv"):
            refused(source, out / name, to="h5ad", format="mtx")


def test_a_folder_that_stands_for_the_target(source):
    cache = source.rename(source.with_name("kira-organelle.bin"))
    refused(cache.parent, cache.parent)


def test_in_a_bucket(s3, source, store):
    keywords = {"storage_options": s3.storage_options}
    file, folder = s3.put(source), s3.put(store)
    refused(file, file, **keywords)
    refused(file, file.replace("s3://", "s3a://"), **keywords)
    refused(folder, f"{folder}/", **keywords)
    refused(f"{folder}/", f"{folder}/inner.h5ad", **keywords)
    refused(cellxr.open_dataset(folder, **keywords), folder)


def test_in_memory(source, tmp_path):
    url = f"memory://{tmp_path.name}/x.bin"
    fsspec.filesystem("memory").put_file(source, url)
    refused(url, url.replace("://", ":///"))


def test_every_file_that_xarray_concatenated(source, store):
    keywords = {"combine": "nested", "concat_dim": "cell", "data_vars": "minimal"}
    for dropped in ([], ["cell", "gene"]):
        both = xr.open_mfdataset(
            [source, store], engine="cellxr", drop_variables=dropped, **keywords
        )
        refused(both, source)
        refused(both, store)
