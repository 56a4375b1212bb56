"""What is measured, and each measurement's targets."""

from pathlib import Path

import numpy as np
from anndata import AnnData

from benchmarks.case import Case


def write_folder(adata: AnnData, path: Path) -> None:
    """Genes by cells, stored cell by cell as from R. This writer stores no labels."""
    from bpcells.experimental import DirMatrix

    DirMatrix.from_scipy_sparse(adata.X.astype(np.uint32).T, str(path))


def _case(name: str, title: str, task: str, min_speedup: float) -> Case:
    return Case(
        *(f"bpcells-{name}", f"Local BPCells: {title}", task, "bpcells", "BPCells' `DirMatrix`"),
        engine="bpcells",
        needs=("bpcells",),
        min_speedup=min_speedup,
    )


INPUTS = {"bpcells": write_folder}
CASES = [
    _case("whole", "whole X", "whole_matrix", 1),
    _case("cells", "200 random cells", "some_cells", 1 / 2),
]
