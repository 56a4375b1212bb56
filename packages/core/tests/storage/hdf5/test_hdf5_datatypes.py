import h5py
import numpy as np
import pytest
from cellxr._base.errors import FormatError
from h5py import h5d, h5s, h5t
from support.hdf5 import assert_same_file, assert_same_selections, open_path

TEXT = h5py.string_dtype()
LABELS = ["TNF-α", "", "細胞", "AAACCTGAGC-1", "exactly8", " padded "]  # noqa: RUF001


def store_everywhere(file, name, values, **options):
    file.create_dataset(name, data=values, **options)
    file.create_dataset(f"{name} chunked", data=values, chunks=True, compression=1, **options)
    file.create_dataset(f"{name} scalar", data=values[-1:].reshape(()), **options)
    file.create_dataset(f"{name} empty", data=values[:0], **options)
    file[name].attrs.create("all", values, **options)
    file[name].attrs.create("one", values[-1:].reshape(()), **options)


def store_raw(file, name, stored_type, values):
    space = h5s.create_simple(values.shape)
    h5d.create(file.id, name.encode(), stored_type, space).write(space, space, values, stored_type)


def test_numbers(create, path, rng):
    with create() as file:
        for code in ["i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f2", "f4", "f8", "c8", "c16"]:
            for order in "<>":
                values = rng.integers(-100, 100, 700) * (1 + 2j if code[0] == "c" else 1)
                store_everywhere(file, order + code, values.astype(order + code))
        store_everywhere(file, "bool", rng.random(9) < 0.5)
        store_everywhere(file, "long", np.arange(5, dtype=np.longdouble) / 3)
        store_everywhere(file, "opaque", np.frombuffer(b"abcdef", "V3"))
        file["time"] = np.array(["2020-01-02"], "M8[s]").astype(h5py.opaque_dtype("M8[s]"))
    assert_same_file(path)


@pytest.mark.parametrize("base", [h5t.STD_I16LE, h5t.STD_I32BE, h5t.STD_U16BE])
def test_integers_with_padding_bits(create, path, base):
    stored = base.copy()
    stored.set_precision(8 * base.get_size() - 5)
    stored.set_offset(3)
    with create() as file:
        h5d.create(file.id, b"a", stored, h5s.create_simple((4,)))
        file["a"][:] = np.array([-1024, -1, 5, 1023])
    assert_same_file(path)


def test_bit_fields(create, path):
    with create() as file:
        store_raw(file, "flags", h5t.STD_B8LE, np.array([0, 1, 1], "u1"))
    assert_same_file(path)


def test_enumerations(create, path):
    names = {"FALSE": 0, "TRUE": 1, "NA": 2}
    with create() as file:
        store_everywhere(file, "a", np.array([2, 0, 1]), dtype=h5py.enum_dtype(names, ">i2"))
        file["flag"] = [True]
    assert_same_file(path)
    assert open_path(path)["a"].enum == names
    assert open_path(path)["flag"].enum is None


def test_strings(create, path):
    with create() as file:
        store_everywhere(file, "variable", np.array(LABELS, TEXT))
        store_everywhere(file, "fixed", np.array([label.encode() for label in LABELS]))
        file["inner NUL"] = np.array([b"a\0b", b"c"])
        file.create_dataset("unwritten", (50,), TEXT)
        file.create_dataset("shuffled", data=LABELS, dtype=TEXT, shuffle=True, compression=1)
    assert_same_file(path)


@pytest.mark.parametrize("fill", [None, "none"])
def test_text_in_missing_chunks(create, path, fill):
    with create() as file:
        file.create_dataset("a", (90,), TEXT, chunks=(7,), fillvalue=fill)[:40] = "x"
    assert open_path(path)["a"].load().tolist() == ["x"] * 40 + [fill or ""] * 50


@pytest.mark.parametrize(
    ("padding", "expected"),
    [(h5t.STR_NULLTERM, ["a", "full", "b  "]), (h5t.STR_SPACEPAD, ["a\0xy", "full", "b"])],
)
def test_string_padding(create, path, padding, expected):
    stored = h5t.C_S1.copy()
    stored.set_size(4)
    stored.set_strpad(padding)
    with create() as file:
        store_raw(file, "a", stored, np.array([b"a\0xy", b"full", b"b  "]))
    assert open_path(path)["a"].load().tolist() == expected


@pytest.mark.parametrize("dtype", ["S4", h5py.string_dtype("ascii")])
@pytest.mark.parametrize("count", [1, 100])
def test_text_that_is_not_utf8_is_refused(path, dtype, count):
    with h5py.File(path, "w") as file:
        file["a"] = np.array([b"caf\xe9"] * count, dtype)
    with pytest.raises(FormatError, match=r"sample.h5: a: holds text that is not UTF-8"):
        open_path(path)["a"].load()


def test_labels_in_many_heap_collections(path, rng):
    labels = np.array([f"é{i}" * n for i, n in enumerate(rng.integers(0, 40, 25_000))], object)
    labels[77] = "long" * 50_000
    with h5py.File(path, "w") as file:
        stored = file.create_dataset("a", labels.shape, TEXT)
        for start in rng.permutation(250) * 100:
            stored[start : start + 100] = labels[start : start + 100]
            file[f"between{start}"] = [start]
        stored[5000:5100] = labels[5000:5100] = "overwritten"
    assert path.read_bytes().count(b"GCOL") > 32
    array = open_path(path)["a"]
    assert array.load().tolist() == labels.tolist()
    assert_same_selections(array, labels, rng, rounds=2)


def test_compounds_and_arrays(create, path, rng):
    inner = np.dtype([("flag", "?"), ("z", "c8")])
    fields = [("index", TEXT), ("code", "S3"), ("n", ">i4"), ("pca", "f4", (2, 3)), ("in", inner)]
    table = np.zeros(40, np.dtype([*fields, ("names", "S2", (2,))], align=True))
    table["index"], table["code"], table["names"] = [f"c{i}" for i in range(40)], b"ab", b"x"
    table["n"], table["pca"], table["in"]["z"] = np.arange(40), rng.random((40, 2, 3)), 1j
    grid = rng.random((6, 2, 3))
    with create() as file:
        file["table"] = table
        file.create_dataset("chunked", data=table, chunks=(7,), compression=1)
        file.attrs["row"], file.attrs["rows"] = table[3], table[:2]
        file.create_dataset("array", (6,), np.dtype((">f8", (2, 3))))[...] = grid
        ragged = file.create_dataset("ragged", (50,), h5py.vlen_dtype("i2"))
        for i in range(50):
            ragged[i] = np.arange(i)
    assert_same_file(path)
    assert_same_selections(open_path(path)["array"], grid, rng)
    assert_same_selections(open_path(path)["chunked"], table, rng)


def test_named_datatypes_are_used_but_not_listed(create, path):
    with create() as file:
        file["type"] = np.dtype([("a", "i2"), ("b", "S2")])
        file.create_dataset("a", data=np.array([(1, b"x")], file["type"].dtype), dtype=file["type"])
        file.attrs.create("b", file["a"][...], dtype=file["type"])
    assert_same_file(path)
    root = open_path(path)
    assert list(root.members()) == ["a"]
    assert "type" not in root


def test_references(create, path):
    with create() as file:
        file["obs/__categories/kind"] = ["B", "T"]
        file["obs/__categories/kind"].attrs["ordered"] = True
        file["obs/kind"] = [0, 1]
        file["obs/kind"].attrs["categories"] = file["obs/__categories/kind"].ref
        file["obs/kind"].attrs["elsewhere"] = file.create_group("far/away").ref
        file["all"] = np.array([file["obs"].ref, h5py.Reference()], h5py.ref_dtype)
    assert_same_file(path)
    categories = open_path(path)["obs/kind"].attrs["categories"]
    assert categories.load().tolist() == ["B", "T"]
    assert categories.attrs["ordered"]


def test_reference_to_a_deleted_object(create, path):
    with create() as file:
        file.attrs["gone"] = file.create_dataset("a", data=[1]).ref
        del file["a"]
    with pytest.raises(FormatError, match=r"attribute gone.*leads to no group or array"):
        open_path(path).attrs["gone"]


def test_an_unreadable_attribute_leaves_the_others(create, path):
    with create() as file:
        file.attrs["region"] = file.create_dataset("a", data=[1, 2]).regionref[:1]
        file.attrs["fine"] = 3
    attrs = open_path(path).attrs
    assert "region" in attrs
    assert attrs["fine"] == 3
    with pytest.raises(FormatError, match="references of a kind"):
        attrs["region"]


def test_null_dataspace(create, path):
    with create() as file:
        file["nothing"] = file.attrs["nothing"] = h5py.Empty("f4")
    assert_same_file(path)
    with pytest.raises(FormatError, match="nothing: has no values"):
        open_path(path)["nothing"].load()
