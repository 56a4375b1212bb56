"""The matrix file: every value right, or an error."""

import gzip
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from cellxr import CellxrError, CellxrWarning, FormatError
from cellxr.plugin import File, Source, TruncatedError, open_content
from cellxr_tenx._mtx import entries
from numpy.testing import assert_array_equal
from support import mtx_fuzz
from support.tenx_samples import COUNTS, matrix_text

pytestmark = pytest.mark.filterwarnings("error::cellxr.CellxrWarning")
TEXT = matrix_text(sp.coo_array(COUNTS).T)


def opened(data):
    data = data.encode() if isinstance(data, str) else data
    return open_content(Source.of(File.from_bytes(data, "upload")), "mtx", cells_in_rows=False)


def read(data):
    values = opened(data).X.load()
    return values.toarray() if sp.issparse(values) else values


def text(lines, field="integer", symmetry="general", size=None):
    size = size or f"3 3 {len(lines)}"
    return "\n".join([f"%%MatrixMarket matrix coordinate {field} {symmetry}", size, *lines, ""])


@pytest.mark.parametrize(
    "saved",
    [
        TEXT,
        gzip.compress(TEXT.encode()),
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        gzip.compress(TEXT.replace("\n", "\r\n").encode("utf-16-be")),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        TEXT.replace(" ", "\t").replace("\n", "\t\t\n"),
        TEXT.replace(" ", "   ").replace("\n", "\n \n  "),
        TEXT.replace("\n", "\n% note \u00e9\n") + "\n\n",
        TEXT.replace("%\n", "%" * 50_000 + "\n"),
        TEXT.upper(),
    ],
    ids=range(12),
)
def test_however_it_was_saved(saved):
    assert_array_equal(read(saved), COUNTS.astype(np.int64), strict=True)


@pytest.mark.parametrize("order", ["cell", "cell, descending", "gene", "none"])
def test_many_blocks_in_any_order(order, monkeypatch):
    monkeypatch.setattr(entries, "BATCH_BYTES", 3 << 19)
    monkeypatch.setattr(entries, "MAX_GROWTH", 1)
    rng = np.random.default_rng(0)
    cells, genes, values = rng.integers(0, [[900], [700], [50]], (3, 400_000))
    keys = {"cell": (genes, cells), "cell, descending": (-genes, cells), "gene": (cells, genes)}
    rank = np.lexsort(keys.get(order, (values,)))
    matrix = sp.coo_array((values[rank], (genes[rank], cells[rank])), shape=(700, 900))
    lines = matrix_text(matrix).replace(" 7\n", " 7\n \n")
    assert_array_equal(read(lines), matrix.T.toarray())


def test_reals_are_rounded_as_python_rounds_them():
    rng = np.random.default_rng(0)
    numbers = (rng.normal(size=400) * 10.0 ** rng.integers(-30, 30, 400)).tolist()
    words = [format(x, style) for x in numbers for style in ("", ".3f", ".6g", ".15e", ".18E")]
    words += ["5.", ".5", "+3", "-0", "NaN", "-Inf", "9007199254740993", "1e-320", "0" * 30]
    words += ["4503599627370496.5", "4503599627370497.5", "4503599627370496.51"]  # ties
    lines = [f"1 {n} {word}" for n, word in enumerate(words, 1)]
    found = read(text(lines, "real", size=f"1 {len(words)} {len(words)}"))
    assert_array_equal(found[:, 0], np.array(list(map(float, words))), strict=True)


def test_integers_in_every_spelling():
    lines = [f"1 1 {2**63 - 1}", "2 1 1e+05", "3 1 -4.00", "1e0 2 2147483647", "1 2 2147483647"]
    assert read(text(lines))[:2].tolist() == [[2**63 - 1, 100_000, -4], [2**32 - 2, 0, 0]]
    assert opened(text([], size="1e+05 2 0")).X.shape == (2, 100_000)


def test_the_other_banners():
    lower = np.array([[0, 0, 0], [2, 0, 0], [3, 4, 0]])
    for matrix, keywords in [
        (lower + lower.T + np.eye(3, dtype=int), {"symmetry": "symmetric"}),
        (lower - lower.T, {"symmetry": "skew-symmetric"}),
        (lower > 0, {"field": "pattern"}),
        (lower.astype(np.uint32), {}),
        (lower * 0, {}),
    ]:
        assert_array_equal(read(matrix_text(sp.coo_array(matrix), **keywords)), matrix.T)
    assert_array_equal(read(matrix_text(COUNTS.T / 4)), COUNTS / 4)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (text(["1 1 1.5"]), "'1 1 1.5'.*change `integer` to `real`"),
        (text([f"1 1 {2**63}"]), "not a 64-bit integer"),
        (text([f"1 1 {2**64 + 1}"]), "not a 64-bit integer"),
        (text(["1 1 1.00000000000000001"]), "not a 64-bit integer"),
        (text(["1 1 nan"]), "not a 64-bit integer"),
        (text([f"1 1 {2**62}"] * 2), "add up to more"),
        (text([f"1 2 {2**62}", "1 1 1", f"1 2 {2**62}"]), "add up to more"),
        (text(["1 1 1e999"], "real"), "float64 cannot hold"),
        (text(["1 1 1,5"], "real"), "decimal points"),
        (text(["1 1 1_0"], "real"), "not a number"),
        (text(["1 1 3\0"]), "not a number"),
        (text(["0 1 1"]), "'0 1 1' should start with a row from 1 to 3"),
        (text(["1 4 1"]), "a column from 1 to 3"),
        (text([f"{2**64 + 1} 1 1"]), "a row from 1 to 3"),
        (text(["1 1 1 1"]), "exactly: row, column, value"),
        (text(["1 1", "2 2 2"]), "exactly: row, column, value"),
        (text(["1 1 1", "2 2 2"], size="3 3 1"), "declares 1 entries, but holds at least 2"),
        (text(["1 1 1"], size=f"3 3 {10**15}"), "truncated: it declares 1,000,.* holds 1"),
        (text([], size=f"3 {10**9} 0"), "1,000,000,000 cells"),
        (text([], size=f"3 {10**12} 0"), "size line"),
        (text([], size="3 -3 0"), "size line"),
        (text(["1 2 1", "2 1 1"], symmetry="symmetric"), "both sides"),
        (text([], "complex"), "banner"),
        (text([]) + "1" * (3 << 20), "a line of over"),
        ("3 3 1\n1 1 1\n", "not a MatrixMarket file"),
    ],
    ids=lambda value: value[-24:],
)
def test_refusals(data, message):
    with pytest.raises(FormatError, match=message):
        read(data)


def test_every_truncation_is_noticed():
    last_value = TEXT.rindex(" ") + 1
    for data in (TEXT[: last_value + 1].encode(), gzip.compress(TEXT.encode())):
        for length in range(len(data)):
            with pytest.raises(CellxrError):
                read(data[:length])
    with pytest.raises(TruncatedError):
        read(TEXT[:last_value])
    with pytest.warns(CellxrWarning, match="'4 6 700', so it may be cut short"):
        read(TEXT[:-3])


@pytest.mark.fuzz
def test_fuzzing_with_bounds_checks(tmp_path):
    rounds = int(os.environ.get("CELLXR_FUZZ_ROUNDS", "500"))
    tests = str(Path(mtx_fuzz.__file__).parents[1])
    env = {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(tmp_path), "PYTHONPATH": tests}
    command = [sys.executable, "-m", "support.mtx_fuzz", str(rounds)]
    done = subprocess.run(
        command, env=os.environ | env, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stderr
    assert 0.1 < int(done.stdout) / rounds < 0.9
