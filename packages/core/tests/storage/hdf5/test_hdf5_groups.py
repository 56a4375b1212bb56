import ctypes
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np
import pytest
from cellxr._base.errors import CellxrWarning, FormatError, TruncatedError
from cellxr._base.limits import MAX_DEPTH
from cellxr._base.settings import set_options
from cellxr._source.file import BufferFile
from cellxr._source.local import LocalFile
from cellxr._storage.hdf5 import is_hdf5, open_hdf5
from h5py import h5f, h5p
from support.hdf5 import assert_same_file, assert_same_node, open_bytes, open_path, write_sample


def create_with(path, creation, libver):
    access = h5p.create(h5p.FILE_ACCESS)
    oldest = h5f.LIBVER_LATEST if libver == "latest" else h5f.LIBVER_EARLIEST
    access.set_libver_bounds(oldest, h5f.LIBVER_LATEST)
    return h5py.File(h5f.create(bytes(path), fcpl=creation, fapl=access))


def call_libhdf5(function, properties, *arguments):
    """For settings that h5py does not wrap."""
    entry = getattr(ctypes.CDLL(h5p.__file__), function, None)
    if entry is None:
        pytest.skip("libhdf5 cannot be reached through h5py here")
    assert entry(ctypes.c_int64(properties.id), *arguments) >= 0


@pytest.mark.parametrize("track_order", [False, True])
@pytest.mark.parametrize("count", [0, 5, 60])
def test_order_of_links_and_attributes(create, path, rng, track_order, count):
    with create() as file:
        group = file.create_group("g", track_order=track_order)
        for i in rng.permutation(count):
            name = f"{'aZé'[i % 3]}{i}"
            group[name], group.attrs[name] = i, name
        for name in list(group)[::4]:
            del group[name], group.attrs[name]
    assert_same_file(path)


def test_thousands_of_links(create, path, rng):
    """Long names make the heap nest its indirect blocks."""
    with create() as file:
        file["a"], file["b"] = 1, 2
        for i in rng.permutation(2500):
            file.id.links.create_hard(f"{i:0300}".encode(), file.id, b"ab"[i % 2 :][:1])
        names = list(file)
    root = open_path(path)
    assert list(root) == names
    assert [root[f"{i:0300}"].load() for i in (0, 1, 2499)] == [1, 2, 2]


def test_links_added_and_removed_at_random(create, path, rng):
    with create() as file:
        file["a"] = 1
        for name in map(str, rng.integers(0, 600, 2500)):
            if name in file:
                del file[name]
            else:
                file[name] = file["a"]
        names = list(file)
    assert list(open_path(path)) == names


def test_huge_attributes(path):
    with h5py.File(path, "w", libver="latest") as file:
        for i in range(30):
            file.attrs[f"a{i}"] = np.arange(400 * i)
    assert_same_file(path)


@pytest.mark.parametrize("size", [512, 1 << 16])
def test_user_block(create, path, size):
    with create(userblock_size=size) as file:
        write_sample(file)
    assert is_hdf5(LocalFile(path))
    assert_same_file(path)
    with pytest.raises(TruncatedError):
        open_bytes(path.read_bytes()[:-1])


def test_user_block_added_later(create, path):
    with create() as file:
        write_sample(file)
    with h5py.File(path) as theirs:
        assert_same_node(open_bytes(bytes(1024) + path.read_bytes()), theirs)


@pytest.mark.parametrize("sizes", [(4, 4), (8, 4), (4, 8)])
def test_narrow_addresses(path, sizes):
    creation = h5p.create(h5p.FILE_CREATE)
    creation.set_sizes(*sizes)
    with create_with(path, creation, "earliest") as file:
        write_sample(file)
    assert_same_file(path)


@pytest.mark.parametrize("shares", [False, True])
def test_unusual_node_sizes_and_shared_messages(path, libver, shares):
    creation = h5p.create(h5p.FILE_CREATE)
    call_libhdf5("H5Pset_istore_k", creation, 70)
    call_libhdf5("H5Pset_sym_k", creation, 2, 9)
    if shares:
        every_kind = sum(1 << kind for kind in (1, 3, 5, 11, 12))
        call_libhdf5("H5Pset_shared_mesg_nindexes", creation, 1)
        call_libhdf5("H5Pset_shared_mesg_index", creation, 0, every_kind, 1)
    with create_with(path, creation, libver) as file:
        write_sample(file.create_group("one"))
        write_sample(file.create_group("two"))
    assert_same_file(path)


def test_soft_links(create, path):
    with create() as file:
        file["a/b/c"] = [1, 2]
        file["a/relative"] = h5py.SoftLink("./b/c")
        file["absolute"] = h5py.SoftLink("/a/b")
        file["a/chained"] = h5py.SoftLink("/absolute/c")
        file["twice"] = file["a/b"]
    assert_same_file(path)
    assert open_path(path)["absolute/c"].name == "absolute/c"


@pytest.mark.parametrize(
    ("target", "message"),
    [
        ("/nowhere", "does not exist"),
        ("link", "circles"),
        ("/g", "contains it"),
        (None, "contains"),
    ],
)
def test_links_that_lead_nowhere_or_back(create, path, target, message):
    with create() as file:
        file["g/fine"] = 1
        file["g/link"] = h5py.SoftLink(target) if target else file["/"]
    group = open_path(path)["g"]
    with pytest.raises(FormatError, match=f"sample.h5: g/link: .*{message}"):
        group["link"]
    with pytest.warns(CellxrWarning, match=message):
        assert list(group.members()) == ["fine"]


def test_depth_is_limited(create, path):
    with create() as file:
        file.create_group("g/" * (MAX_DEPTH + 1))
    deepest = open_path(path)["g/" * MAX_DEPTH]
    with pytest.raises(FormatError, match="nested more than"):
        deepest["g"]


@pytest.fixture
def outward(path, tmp_path):
    values = np.arange(6, dtype="<i4")
    values.tofile(tmp_path / "raw.bin")
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["a"] = values
    with h5py.File(path, "w") as file:
        file["link"] = h5py.ExternalLink("other.h5", "/a")
        file.create_dataset("storage", (6,), "<i4", external=str(tmp_path / "raw.bin"))
        layout = h5py.VirtualLayout((6,), "<i4")
        layout[:] = h5py.VirtualSource("other.h5", "a", (6,))
        file.create_virtual_dataset("virtual", layout)
    return values


@pytest.mark.parametrize("name", ["link", "storage", "virtual"])
def test_other_files_are_reached_only_on_request(path, tmp_path, outward, name):
    with pytest.raises(FormatError, match=f"{name}: .*external_files=True"):
        open_path(path)[name]
    with set_options(external_files=True):
        np.testing.assert_array_equal(open_path(path)[name].load(), outward)
        with pytest.raises(FormatError, match="only to local files"):
            open_bytes(path.read_bytes())[name]
        (tmp_path / "other.h5").unlink()
        (tmp_path / "raw.bin").write_bytes(b"cut")
        with pytest.raises(FormatError, match="missing"):
            open_path(path)[name].load()


@pytest.mark.parametrize("data", [b"", b"\x89HDF", b"<html>" * 1000])
def test_other_content_is_not_hdf5(data):
    assert not is_hdf5(BufferFile(data))
    with pytest.raises(FormatError, match=r"sample\.h5: is not an HDF5 file"):
        open_bytes(data)


def test_truncation_is_noticed_at_open(create, path):
    with create() as file:
        write_sample(file)
    data = path.read_bytes()
    for size in [*range(8, 130), len(data) // 2, len(data) - 1]:
        with pytest.raises(TruncatedError, match=r"sample\.h5: is truncated"):
            open_bytes(data[:size])


def test_one_parse_is_shared_and_safe_in_threads(create, path):
    with create() as file:
        write_sample(file)
    file = BufferFile(path.read_bytes())
    assert open_hdf5(file) is open_hdf5(file)
    with h5py.File(path) as theirs, ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: assert_same_node(open_hdf5(file), theirs), range(4)))


def test_ordinary_files_import_no_heavy_library(path):
    with h5py.File(path, "w") as file:
        write_sample(file)
    script = f"""
import sys
from cellxr._storage.hdf5 import open_hdf5
from cellxr._source.local import LocalFile
root = open_hdf5(LocalFile({str(path)!r}))
root["gzip"].load(), root["labels"].load()
assert not {{"h5py", "numba", "numcodecs"}} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
