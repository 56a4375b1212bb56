import os
import struct
import warnings

import cellxr
import numpy as np
import pytest
import scipy.sparse
import xarray as xr
from cellxr import CellxrError, CellxrWarning
from cellxr.plugin import File, Source
from cellxr_rds._parser import parse
from support import rds_samples as r
from support import seurat_samples as s


def parsed(data):
    return parse(File.from_bytes(data, "a.rds"))


def ints(*values):
    return struct.pack(f">{len(values)}i", *values)


def call(name):
    return ints(6) + r.symbol(name) + r.NULL


#: Instructions, then three constants: a number, a call that recurs, and the call again.
BYTE_CODE = (
    ints(21, 2) + r.integers([12, 1]) + ints(3)
    + ints(14) + r.doubles([1])
    + ints(244, 0, 240) + r.pairlist({"a": r.NULL}) + r.NULL + ints(0) + r.symbol("f")
    + ints(2) + r.NULL + ints(0) + r.doubles([2]) + ints(0) + r.NULL
    + ints(243, 0)
)  # fmt: skip
#: Each with the number of entries that it adds to the table of references.
CODE = {
    "closure": (ints(3 | 1 << 10, 253) + r.pairlist({"x": ints(251)}) + BYTE_CODE, 3),
    "promise": (ints(5 | 1 << 10, 253, 252) + call("f"), 1),
    "dots": (ints(17) + r.doubles([1]) + r.NULL, 0),
    "builtin": (ints(8, 3) + b"sum", 0),
    "namespace": (ints(249, 0) + r.strings(["stats", "4.2"])[4:], 1),
    "pointer": (ints(22) + r.NULL + r.symbol("tag"), 2),
    "weak": (ints(23), 1),
    "cycle": (r.environment({"self": ints(1 << 8 | 255)}), 2),
    "expression": (ints(20, 1) + call("f"), 1),
}


@pytest.mark.parametrize("name", CODE)
def test_code_is_passed_over_and_references_still_count(name):
    code, added = CODE[name]
    items = [code, r.symbol("after"), ints((added + 1) << 8 | 255), r.integers([7])]
    *_, reference, last = parsed(r.serialise(r.r_list(items))).values
    assert (reference.payload, last.values.tolist()) == ("after", [7])


@pytest.mark.parametrize("seed", range(6))
def test_many_strings(seed, monkeypatch):
    """Tabs, and lengths with a 9 among their bytes, look like the start of a string."""
    monkeypatch.setattr("cellxr_rds._strings._DECODED_AT_ONCE", 5000)
    rng = np.random.default_rng(seed)
    odd = [None, "", "\t", "nine char", "\t" * 9, "é" * 40, "x" * 0x909, "\0\0\0\t\0\0\0\0"]
    choices = ["AAACCTGA-1", "B cell", *odd[: seed + 3]]
    texts = [choices[n] for n in rng.integers(len(choices), size=3000)]
    vector, after = parsed(r.serialise(r.r_list([r.strings(texts), r.strings(["z"])]))).values
    assert (vector.values, after.values) == (texts, ["z"])
    assert vector.payload.has_missing


def test_many_strings_in_other_encodings():
    assert parsed(r.serialise(r.strings([b"\xe9"] * 99, r.LATIN1))).values == ["é"] * 99
    assert parsed(r.serialise(r.strings([b"\xc3\xa9"] * 99, 0), "CP1252")).values == ["Ã©"] * 99


def test_text_has_escapes_and_special_numbers():
    lines = "A 2 1 1 19 3 16 2 9 6 a\\040\\?\\\\?\\n 9 -1 14 4 NA -Inf 0x1.8p+1 1e-3 13 1 NA "
    texts, doubles, integers = parsed(lines.replace(" ", "\r\n").encode()).values
    assert (texts.values, integers.values.tolist()) == (["a ?\\?\n", None], [r.NA])
    np.testing.assert_array_equal(doubles.values, [np.nan, -np.inf, 3, 0.001])


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    ("encoding", "suffix"),
    [("xdr", "rds"), ("binary", "rds"), ("ascii", "rds"), ("xdr", "rda"), ("ascii", "rda")],
)
def test_files_from_r_parse_as_rdata_reads_them(encoding, version, suffix):
    rdata = pytest.importorskip("rdata")
    folder, end = rdata.TESTDATA_PATH / "generated", f"__{encoding}__version_{version}"
    nodes = {
        path.name.partition("__")[0]: parse(Source.at(str(path)).file)
        for path in folder.glob(f"*{end}.{suffix}")
    }
    node = nodes["test_dataframe_dtypes"]
    found = (next(iter(node.values.values())) if suffix == "rda" else node).items()
    for column, values in rdata.read_rds(folder / f"test_dataframe_dtypes{end}.rds").items():
        assert list(found[column].values) == values.tolist()


@pytest.mark.skipif(os.name == "nt", reason="needs sparse files")
def test_a_vector_past_two_gigabytes_is_not_read(tmp_path):
    genes, cells = 30_000, 10_000
    whole = r.serialise(r.doubles([1.5], dim=r.integers([genes, cells])))
    before, after = whole.split(ints(1) + struct.pack(">d", 1.5))
    with (path := tmp_path / "long.rds").open("wb") as file:
        file.write(before + ints(-1, 0, genes * cells))
        file.seek(8 * (genes * cells - 1), os.SEEK_CUR)
        file.write(struct.pack(">d", 7) + after)
    ds = cellxr.open_dataset(path, cells_in_rows=False)
    assert ds.X[-1, -2:].values.tolist() == [0, 7]


def damageable():
    counts = scipy.sparse.csc_array(np.arange(12.0).reshape(4, 3))
    parts = {"counts.a": (counts[:, :2], "abcd", "xy"), "counts.b": (counts[:2, 2:], "ab", "z")}
    columns = {
        "text": r.strings(["é", None, "a"]),
        "factor": r.factor([2, r.NA, 1], ["b", "a"]),
        "sequence": r.altrep("compact_intseq", r.doubles([3, 9, -1])),
        "printed": r.altrep("deferred_string", r.pair(r.doubles([1, 2, 3]), r.integers([0]))),
        "runs": r.s4("Rle", values=r.integers([r.NA, 5]), lengths=r.integers([1, 2])),
    }
    code = r.r_list([own for own, _ in CODE.values()])
    assays = {"RNA": s.assay5("abcd", "xyz", parts), "ADT": s.assay("abcd", "xyz", counts)}
    reductions = {"pca": s.reduction(np.ones((2, 2)), "zx")}
    table = r.data_frame({f"cell{n}": [n, 1] for n in range(70)}, ["ACTB", "LYZ"])
    return [
        r.serialise(s.seurat(assays, "xyz", columns, reductions=reductions, commands=code)),
        r.serialise(r.experiment({"counts": counts}, (4, 3), col_data=columns)),
        r.workspace({"table": table, "code": code}),
    ]


@pytest.mark.fuzz
@pytest.mark.parametrize("data", damageable(), ids=["Seurat", "experiment", "workspace"])
def test_random_damage_gives_values_or_our_error(data):
    # Each round opens a whole tree, which takes ten times as long as a round of other parsers.
    rounds = max(100, int(os.environ.get("CELLXR_FUZZ_ROUNDS", "0")) // 10)
    rng, refused = np.random.default_rng(0), 0
    for _ in range(rounds):
        damaged = bytearray(data)
        for position in rng.integers(len(data), size=rng.choice([1, 1, 3])):
            damaged[position] = rng.choice([0, 1, 9, 127, 255, rng.integers(256)])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", CellxrWarning)
            try:
                xr.open_datatree(bytes(damaged), engine="rds").load()
            except CellxrError:
                refused += 1
    assert 0 < refused < rounds
