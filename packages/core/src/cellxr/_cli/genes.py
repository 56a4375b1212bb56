"""The genes that `--genes` and `--mito` name: in a list, by a pattern, or in a file."""

from __future__ import annotations

import re
from collections.abc import Sequence
from fnmatch import fnmatchcase
from itertools import zip_longest
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from cellxr._base.errors import UsageError, blaming
from cellxr._cli.output import nearest
from cellxr._source.file import File
from cellxr._storage.text import read_rows
from cellxr._xarray.inputs import column_values, source_of

MAX_UNKNOWN_SHOWN = 5
#: The title of a column of genes, in a dataset or in a file. R writes "x" above a vector.
_TITLE = re.compile(
    r"x|((var|external|hgnc|mgi|ensembl|gene|feature|marker|short|symbol|name|id)s?[_. -]?)+",
    re.IGNORECASE,
)
_LIKE_A_FILE = re.compile(r"[/\\]|\.(txt|csv|tsv|gz|xlsx?)\Z", re.IGNORECASE)


def gene_positions(ds: xr.Dataset, given: Sequence[str], flag: str) -> np.ndarray:
    """In the order given, each once. A name that the source repeats gives all its genes."""
    index = _GeneIndex(ds)
    names = [name for text in given for name in _names_in(text, index)]
    found = {name: index.find(name) for name in names}
    if unknown := [name for name, positions in found.items() if not positions]:
        raise _not_found(unknown, index, flag, ds)
    if not found:
        raise UsageError(f"{flag} names no gene", remedy="Give some as A,B or in a file.")
    return pd.unique(np.concatenate(list(found.values())))


def gene_mask(ds: xr.Dataset, given: Sequence[str], flag: str) -> xr.DataArray:
    mask = np.zeros(ds.sizes["gene"], bool)
    mask[gene_positions(ds, given, flag)] = True
    return xr.DataArray(mask, {"gene": ds["gene"]}, "gene")


class _GeneIndex:
    """Finds genes by label, and failing that by id or symbol."""

    def __init__(self, ds: xr.Dataset) -> None:
        self._columns = {str(name): v for name, v in ds.variables.items() if v.dims == ("gene",)}
        self.positions: dict[str, list[int]] = {}
        titles = [name for name in self._columns if _TITLE.fullmatch(name)]
        for title in dict.fromkeys(["gene_original", "gene", *titles]):
            own: dict[str, list[int]] = {}
            labels = self._columns[title].values if title in self._columns else ()
            for position, label in enumerate(labels):
                if isinstance(label, str) and label:
                    own.setdefault(label, []).append(position)
            self.positions = own | self.positions

    def find(self, name: str) -> list[int]:
        if name in self.positions:
            return self.positions[name]
        if name in self._columns:
            marks = pd.Series(column_values(self._columns[name])).astype(object)
            if pd.api.types.infer_dtype(marks) == "boolean":
                return np.flatnonzero(marks.to_numpy(object, na_value=False)).tolist()
        if not set(name) & set("*?["):
            return []
        matches = (own for label, own in self.positions.items() if fnmatchcase(label, name))
        return sorted({position for own in matches for position in own})


def _names_in(text: str, index: _GeneIndex) -> list[str]:
    path = Path(text)
    try:
        is_file = path.exists() and not path.is_dir()  # it may be a pipe
    except OSError:  # a long list is too long for a file's name
        is_file = False
    if is_file:
        data = path.read_bytes()
        with blaming(text):
            return _names_in_rows(read_rows(File.from_bytes(data, text)), index)
    if index.find(text):  # a name may hold a comma or a slash
        return [text]
    if "," not in text and _LIKE_A_FILE.search(text):
        remedy = "Give names as A,B, or the path of a local text file."
        raise UsageError("is neither a file nor a gene", file=text, remedy=remedy)
    return [name for field in text.split(",") if (name := field.strip())]


def _names_in_rows(rows: list[tuple[str, ...]], index: _GeneIndex) -> list[str]:
    """Those of a list on one line, or of the column that holds genes, less its title."""
    fields = [[field.strip() for field in row] for row in rows]
    table = [row for row in fields if any(row) and not row[0].startswith("#")]
    if len(table) == 1:
        return [name for name in table[0] if name]
    if not table:
        return []
    has_header = any(_TITLE.fullmatch(field) and field not in index.positions for field in table[0])
    body = zip_longest(*table[has_header:], fillvalue="")
    columns = [[name for name in column if name] for column in body]
    known = [[name for name in column if name in index.positions] for column in columns]
    best = max(range(len(columns)), key=lambda number: len(known[number]))
    genes = [{position for name in own for position in index.positions[name]} for own in known]
    for number, column in enumerate(columns):
        is_other_list = any(genes[best].isdisjoint(index.positions[name]) for name in known[number])
        if is_other_list and 2 * len(known[number]) > len(column):
            problem = f"its columns {best + 1} and {number + 1} name different genes"
            raise UsageError(problem, remedy="Keep one gene on each line.")
    return columns[best]


def _not_found(unknown: list[str], index: _GeneIndex, flag: str, ds: xr.Dataset) -> UsageError:
    described = [
        f"{name!r} (did you mean {close}?)"
        if (close := nearest(name, index.positions))
        else repr(name)
        for name in unknown[:MAX_UNKNOWN_SHOWN]
    ]
    more = f" and {len(unknown) - len(described):,} more" if len(unknown) > len(described) else ""
    problem = f"{flag}: no gene is called {', '.join(described)}{more}"
    examples = " and ".join(repr(str(label)) for label in ds["gene"].values[:2])
    return UsageError(problem, file=source_of(ds), remedy=f"The first genes are {examples}.")
