"""Every node, attribute and value of the real writers' files, against h5py."""

import io

import h5py
import pytest
from cellxr._source.local import LocalFile
from cellxr._storage.hdf5 import is_hdf5, open_hdf5
from support.corpus import CORPUS
from support.hdf5 import assert_same_node

KANA_PREAMBLE = 24
SUFFIXES = {".h5", ".h5ad", ".loom", ".kana"}
PATHS = sorted(path for path in CORPUS.rglob("*") if path.suffix in SUFFIXES and path.is_file())


def hdf5_part(path):
    file = LocalFile(path)
    if path.suffix != ".kana":
        return file
    return file.window(KANA_PREAMBLE, int.from_bytes(file.read(16, 8), "little"))


@pytest.mark.parametrize("path", PATHS, ids=lambda path: path.name)
@pytest.mark.one_stack
def test_real_file(path):
    file = hdf5_part(path)
    assert is_hdf5(file)
    with h5py.File(io.BytesIO(file.read_all())) as theirs:
        assert_same_node(open_hdf5(file), theirs)
