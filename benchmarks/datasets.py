"""Generates each input on first use, as DATA/SIZE/NAME. Delete a file to have it made anew."""

import tempfile
from collections.abc import Iterable
from pathlib import Path

from anndata import AnnData

from benchmarks import synthetic
from benchmarks.suites import all_inputs

CELLS = {"tiny": 400, "standard": 50_000, "large": 500_000}


def generate(data: Path, size: str, names: Iterable[str]) -> None:
    folder = data / size
    missing = sorted({name for name in names if not (folder / name).exists()})
    if not missing:
        return
    folder.mkdir(parents=True, exist_ok=True)
    # Written aside and then moved, so that an interrupted run leaves no partial input.
    with tempfile.TemporaryDirectory(dir=data) as scratch:
        adata = AnnData(
            synthetic.counts(CELLS[size], Path(scratch)),
            obs=synthetic.cell_table(CELLS[size]),
            var=synthetic.gene_table(),
        )
        for name in missing:
            print(f"Generating {folder / name}", flush=True)
            all_inputs()[name](adata, Path(scratch, name))
            Path(scratch, name).rename(folder / name)
