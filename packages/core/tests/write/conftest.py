import numpy as np
import pytest
import scipy.sparse as sp
import xarray as xr
from cellxr.plugin import Writer, hookimpl
from support.korg_samples import random_counts, write_korg


class FileWriter(Writer):
    """A third party's format: the dense rows, one after another."""

    name = "rows"
    suffixes = (".rows",)

    def __init__(self):
        self.midway = lambda output: None

    def write(self, content, output):
        with self.file_in(output.path).open("wb") as file:
            for block in output.blocks(content.X):
                file.write((block.toarray() if sp.issparse(block) else block).tobytes())
            self.midway(output)

    def file_in(self, path):
        return path

    @hookimpl
    def cellxr_register_writers(self, register):
        register(self)


class FolderWriter(FileWriter):
    name = "shelf"
    suffixes = (".shelf",)
    markers = ("index",)

    def file_in(self, path):
        (path / "parts").mkdir(parents=True)
        (path / "index").write_text("complete")
        return path / "parts" / "rows"


@pytest.fixture
def file_writer(register):
    register(writer := FileWriter())
    return writer


@pytest.fixture
def folder_writer(register):
    register(writer := FolderWriter())
    return writer


@pytest.fixture(params=["file_writer", "folder_writer"])
def writer(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def counts():
    return random_counts(12, 7)


@pytest.fixture
def dataset(counts):
    coords = {"cell": np.arange(12).astype(str), "gene": list("abcdefg")}
    return xr.Dataset({"X": (("cell", "gene"), counts)}, coords)


@pytest.fixture
def source(tmp_path, counts):
    (tmp_path / "in").mkdir()
    return write_korg(tmp_path / "in" / "counts.bin", counts)


@pytest.fixture
def out(tmp_path):
    (tmp_path / "out").mkdir()
    return tmp_path / "out"
