"""Mutates MatrixMarket entries, and compares the parser with a plain one in Python.

Run it with NUMBA_BOUNDSCHECK=1 and a NUMBA_CACHE_DIR of its own:
``python -m support.mtx_fuzz ROUNDS``.
"""

import math
import random
import re
import sys
import warnings
from fractions import Fraction

import numpy as np
from cellxr import FormatError
from cellxr.plugin import File, Source, open_content

SHAPE = (12, 30)
_PIECES = [*"0123456789.eE+-% \t\r\n\0,x\xff", "9" * 19, "0" * 25, "e-3", "1 1 1\n", ""]
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")


def expected(body, field, count):
    """The dense matrix of cells by genes, or None if the text is not valid."""
    lines = [re.findall("[^ \t]+", line) for line in re.split("[\r\n]", body) if line[:1] != "%"]
    lines = [line for line in lines if line]
    words = [word for line in lines for word in line]
    if len(lines) != count or any(len(line) != 3 for line in lines):
        return None
    if not all(_NUMBER.fullmatch(word) and math.isfinite(float(word)) for word in words):
        return None
    matrix = np.zeros(SHAPE[::-1], object)
    for line in lines:
        row, column, value = (Fraction(w) if float(w) else Fraction(0) for w in line)
        if row not in range(1, SHAPE[0] + 1) or column not in range(1, SHAPE[1] + 1):
            return None
        is_underflow = value == 0 and re.match("[^eE]*[1-9]", line[2])
        if field == "integer" and (value.denominator > 1 or abs(value) >= 1 << 63 or is_underflow):
            return None
        matrix[int(column) - 1, int(row) - 1] += float(line[2]) if field == "real" else int(value)
    return matrix.astype(np.float64 if field == "real" else np.int64)


def parsed(text):
    source = Source.of(File.from_bytes(text.encode("latin-1"), "fuzzed.mtx"))
    try:
        with warnings.catch_warnings(action="ignore"):
            return open_content(source, "mtx", cells_in_rows=False).X.load().toarray()
    except FormatError as error:
        if error.__cause__ is not None:  # a failure that the parser did not foresee
            raise
        return None


def fuzz(rounds):
    """How many inputs were read. All the others were refused."""
    rng, read = random.Random(0), 0
    for _ in range(rounds):
        field = rng.choice(["integer", "real"])
        values = ["7", "120", "3e2", "4.0"] + ["0.25", repr(rng.random())] * (field == "real")
        body = "".join(f"{row} {rng.randint(1, 30)} {rng.choice(values)}\n" for row in (1, 5, 12))
        for _ in range(rng.randint(1, 2)):
            at = rng.randrange(len(body))
            body = body[:at] + rng.choice(_PIECES) + body[at + rng.randint(0, 1) :]
        text = f"%%MatrixMarket matrix coordinate {field} general\n12 30 3\n{body}"
        found, wanted = parsed(text), expected(body, field, 3)
        if found is None:
            # More digits than a double holds may be refused, in an index or an exponent.
            assert wanted is None or re.search(r"\d{16}|[eE][+-]?\d{4}", body), body
        else:
            assert np.array_equal(found, wanted), body
            read += 1
    return read


if __name__ == "__main__":
    print(fuzz(int(sys.argv[1])))
