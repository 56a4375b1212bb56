"""Mutates the rows of a table, and compares the parser with a plain one in Python.

Run it with NUMBA_BOUNDSCHECK=1 and a NUMBA_CACHE_DIR of its own:
``python -m support.csv_fuzz ROUNDS``.
"""

import csv
import math
import random
import re
import sys
import warnings

from cellxr import CellxrError
from cellxr.plugin import File, Source, open_content

_PIECES = [*'0123456789.eE+-,;"# \t\r\n\0x\xff', "9" * 19, "0" * 25, "e-3", "e400", '""', ""]
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
#: Sound rows, which settle the layout whatever follows them.
_START = "gene,a,b,c\n" + "g,0,1,0.5\n" * 8


def expected(body, separator):
    """The labels and values of the rows, or None if they are not valid."""
    rows = []
    for line in re.split("[\r\n]", body):
        line = line.strip(" ") if separator == " " else line
        fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        fields = [field.strip() for field in fields]
        while fields and not fields[-1]:
            fields.pop()
        has_number = any(_NUMBER.fullmatch(field.replace(",", ".")) for field in fields[1:])
        if not fields or (line.lstrip('" ').startswith("#") and not has_number):
            continue
        if len(fields) != 4 or not all(map(_NUMBER.fullmatch, fields[1:])):
            return None
        rows.append([fields[0], *map(float, fields[1:])])
    is_finite = all(math.isfinite(value) for row in rows for value in row[1:])
    return rows if is_finite and not re.search("[\0\xff]", body) else None


def parsed(text, **options):
    source = Source.of(File.from_bytes(text.encode("latin-1"), "fuzzed.csv"))
    try:
        with warnings.catch_warnings(action="ignore"):
            content = open_content(source, "csv", cells_in_rows=True, **options)
            values = content.X.load()
    except CellxrError as error:
        if error.__cause__ is not None:  # a failure that the parser did not foresee
            raise
        return None
    values = values.toarray() if content.X.is_sparse else values
    return [[label, *row] for label, row in zip(content.cells, values.tolist(), strict=True)]


def mutated(text, rng):
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(text))
        text = text[:at] + rng.choice(_PIECES) + text[at + rng.randint(0, 1) :]
    return text


def fuzz(rounds):
    """How many inputs were read. All the others were refused."""
    rng, read = random.Random(0), 0
    for _ in range(rounds):
        separator = rng.choice(",;\t ")
        values = ["0", "0", "120", "3e2", "4.0", '"7"', "-0.25", repr(rng.random())]
        rows = [[label, *rng.choices(values, k=3)] for label in ("p", '"q r"')]
        body = mutated("".join(separator.join(row) + "\n" for row in rows), rng)
        start = _START.replace(",", separator)
        found, wanted = parsed(start + body), expected(body, separator)
        if found is None:
            assert wanted is None or '"' in body, body  # Python's reader forgives stray quotes
        else:
            assert found[8:] == wanted, body
            read += 1
        # With the header at stake too, any outcome will do but an unforeseen failure.
        text = mutated(start[: rng.choice([11, 21])] + body, rng)
        parsed(text, **rng.choice([{}, {}, {"header": False}, {"label_columns": 0, "missing": 0}]))
    return read


if __name__ == "__main__":
    print(fuzz(int(sys.argv[1])))
