"""Dense tables of 20,000 genes by 5,000 cells, against pandas."""

from functools import partial
from pathlib import Path

import numpy as np
from anndata import AnnData
from isal import igzip

from benchmarks.case import MB, Case

_CELLS = 5_000
#: What the sparse result takes: 6.8 million entries, each a value and an int32 index.
_COUNTS_BYTES, _FRACTIONS_BYTES = 55 * MB, 82 * MB


def _write_table(adata: AnnData, path: Path, *, is_normalised: bool = False) -> None:
    """A row for each gene. Fractions have the 15 digits that R writes."""
    part = adata[:_CELLS]
    matrix = part.X.astype(np.float64)
    if is_normalised:
        matrix = matrix.multiply(1e4 / matrix.sum(axis=1)).log1p()
    with (igzip.open if path.suffix == ".gz" else open)(path, "wt") as file:
        file.write(",".join(["gene", *part.obs_names]) + "\n")
        for gene, row in zip(part.var_names, matrix.T.tolil(), strict=True):
            fields = ["0"] * part.n_obs
            for cell, value in zip(row.rows[0], row.data[0], strict=True):
                fields[cell] = f"{value:.15g}"
            file.write(",".join([gene, *fields]) + "\n")


INPUTS = {
    "counts.csv": _write_table,
    "counts.csv.gz": _write_table,
    "normalised.csv": partial(_write_table, is_normalised=True),
}


def _case(name: str, title: str, file: str, result_bytes: float) -> Case:
    return Case(
        name,
        f"Dense table of 5,000 cells, {title}",
        *("whole_table", file, "pandas.read_csv", "csv"),
        min_speedup=5,
        max_memory=result_bytes + 200 * MB,
    )


CASES = [
    _case("csv-plain", "counts", "counts.csv", _COUNTS_BYTES),
    _case("csv-gzip", "counts, gzip", "counts.csv.gz", _COUNTS_BYTES),
    _case("csv-fractions", "normalised", "normalised.csv", _FRACTIONS_BYTES),
]
