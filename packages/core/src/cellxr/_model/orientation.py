"""Which axis of a matrix holds the cells, for formats that do not say."""

from __future__ import annotations

import re
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Literal, TypeVar

from cellxr._array.array import Array
from cellxr._base.errors import UsageError
from cellxr._base.report import warn
from cellxr._base.spelling import keyword

Kind = Literal["cell", "gene"]
T = TypeVar("T")

#: How many labels are looked at, from the start of an axis.
_SAMPLE = 200
#: How many characters of each.
_LONGEST = 200

_CELL_TITLE = re.compile(r"(cell|barcode|bc|cb|spot|sample|obs)s?(id|name|barcode|label)?s?")
_GENE_TITLE = re.compile(
    r"(gene|feature|symbol|transcript|ensembl(gene)?|peak|var)s?(id|name|symbol|shortname)?s?"
)
_BARCODE = re.compile(r"(?<![A-Za-z])[ACGTN]{8,}(?![A-Za-z])")
_CELL_NAME = re.compile(r"(?i:cell|spot|sample|barcode|bc|obs)[-_. ]?\d+$|(GSM|[SED]RR)\d{5,}")
_GENE_ID = re.compile(
    r"ENS[A-Z]*[GT]\d{6,}|FBgn\d+|WBGene\d+|AT[1-5CM]G\d{5}|Y[A-P][LR]\d{3}[WC]|[NX][MR]_\d{4,}"
    r"|ERCC[-.]\d+|chr\w+[-:_]\d+[-_]\d+$|(?i:gene|feature|peak|var)[-_. ]?\d+$"
)
# References of two species put the genome before each gene.
_GENOME = re.compile(r"^(hg\d\d|mm\d\d|GRC[hm]\d\d|HUMAN|MOUSE)[-_]+")
# Large families, common markers, and the genes that come first by name or by position.
_GENE_SYMBOL = re.compile(
    r"(mt-[a-z]{2,4}\d?l?|m?rp[ls]\d+[a-z]?|col\d+a\d"
    r"|(slc|abc[a-g]|adam|ankrd|atp|ccdc|cyp|fam|krt|tmem|wnt)\d+([a-z]\d*){0,2}"
    r"|(linc|mir|znf|zfp|olfr|cxcl|ccl|hox[a-d]|sox)\d+[a-z]?|c\d+orf\d+|x?\d{7}[a-z]\d\drik"
    r"|rp11-[\w.]+|a[clp]\d{6}\.\d|hla-\w+|cd(3[deg]|4|8[ab]|14|19|34|44|68|74|79[ab])|actb|gapdh"
    r"|malat1|epcam|ptprc|ms4a1|nkg7|lyz2?|vim|gfap|pecam1|a1bg|a1cf|a2m|aaas|aacs|aagab|aamp"
    r"|samd11|noc2l|isg15|hes4|xkr4|lypla1|tcea1|tspan6|dpm1|scyl3|gnai3|cdc45)$",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Orientation:
    """What `orient` decided."""

    #: Whether the stored matrix has a row for each cell.
    cells_in_rows: bool
    #: What decided: "cells_in_rows", "lengths", "writer", "labels" or "habit".
    evidence: str

    @property
    def attrs(self) -> dict[str, str]:
        """The record of the choice, to add to `Content.attrs`."""
        axis = "rows" if self.cells_in_rows else "columns"
        return {"orientation": f"cells in {axis} (by {self.evidence})"}

    def cells_and_genes(self, of_rows: T, of_columns: T) -> tuple[T, T]:
        """Put what belongs to the rows and to the columns, such as labels, with the cells first."""
        return (of_rows, of_columns) if self.cells_in_rows else (of_columns, of_rows)


def orient(
    file: str,
    shape: tuple[int, ...],
    *,
    cells_in_rows: bool | None = None,
    n_cells: int | None = None,
    n_genes: int | None = None,
    writer: bool | None = None,
    row_labels: Any = None,
    column_labels: Any = None,
    row_title: str | None = None,
    column_title: str | None = None,
    habit: bool = False,
    element: str = "",
) -> Orientation:
    """Decide whether the cells are the rows or the columns of a stored matrix of this `shape`.

    Pass what you know. The first of these that tells the two apart decides:

    1. `cells_in_rows`, the user's keyword. Anything but True, False or None is a `UsageError`.
    2. `n_cells` and `n_genes`, the lengths of lists that are known to hold cells or genes, if
       they fit the shape one way only. Lengths that fit neither way are yours to report.
    3. `writer`: whether the program that is known to have written the file puts cells in rows.
    4. `row_labels` and `column_labels`, with their titles, as `label_kind` judges them.
    5. `habit`: whether the format usually has cells in rows. This is a guess, so it comes with a
       warning that names `file`, `element` and `cells_in_rows`.
    """
    if cells_in_rows is not None:
        if cells_in_rows not in (True, False):
            problem = f"cells_in_rows cannot be {cells_in_rows!r}"
            raise UsageError(problem, remedy="Pass True or False.")
        return Orientation(bool(cells_in_rows), "cells_in_rows")
    rows, columns = shape
    fits_rows = n_cells in (None, rows) and n_genes in (None, columns)
    fits_columns = n_cells in (None, columns) and n_genes in (None, rows)
    if fits_rows != fits_columns:
        return Orientation(fits_rows, "lengths")
    if writer is not None:
        return Orientation(writer, "writer")
    lean = _lean(row_labels, row_title) - _lean(column_labels, column_title)
    if lean:
        return Orientation(lean > 0, "labels")
    guess = Orientation(habit, "habit")
    cells, genes = guess.cells_and_genes(f"{rows:,} rows", f"{columns:,} columns")
    warn(
        file,
        element,
        f"nothing tells cells from genes, so its {cells} are read as cells and its {genes} as "
        f"genes. Pass {keyword('cells_in_rows', not habit)} if that is wrong, or "
        f"{keyword('cells_in_rows', habit)} if it is right",
    )
    return guess


def label_kind(labels: Any, title: str | None = None) -> Kind | None:
    """Whether labels look like those of cells ("cell") or of genes ("gene"), or None if unclear.

    Barcodes, gene ids and common gene symbols tell, and failing those a `title` such as "gene_id":
    the header of the labels' column. `labels` is a sequence, an `Array`, None, or a function that
    returns one of these. Only the first 200 are read.
    """
    lean = _lean(labels, title)
    return None if lean == 0 else "cell" if lean > 0 else "gene"


def _lean(labels: Any, title: str | None) -> int:
    """Positive for cells and negative for genes: 2 if the labels tell, 1 if only the title does."""
    sample = _sample(labels)
    cells = sum(bool(_BARCODE.search(label) or _CELL_NAME.match(label)) for label in sample)
    bare = [_GENOME.sub("", label) for label in sample]
    ids = sum(bool(_GENE_ID.match(label)) for label in bare)
    symbols = sum(bool(_GENE_SYMBOL.match(label)) for label in bare)
    if 2 * cells > len(sample):
        return 2
    # The pattern knows few of all symbols, so a small share of them is enough.
    if 2 * ids > len(sample) or (symbols >= 2 and 50 * symbols >= len(sample)):
        return -2
    word = re.sub(r"[^a-z]", "", (title or "").lower())
    return bool(_CELL_TITLE.fullmatch(word)) - bool(_GENE_TITLE.fullmatch(word))


def _sample(labels: Any) -> list[str]:
    labels = labels() if callable(labels) else labels
    if labels is None or isinstance(labels, Integral):
        return []
    if isinstance(labels, Array):
        labels = labels.select(slice(_SAMPLE)).load()
    return [str(label)[:_LONGEST] for label in labels[:_SAMPLE]]
