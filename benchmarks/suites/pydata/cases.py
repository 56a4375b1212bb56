"""What is measured. It is the reason for `SparseArray`, and has no targets."""

from pathlib import Path

from anndata import AnnData

from benchmarks.case import Case

CELLS = 5_000


def _write(adata: AnnData, path: Path) -> None:
    AnnData(adata.X[:CELLS], adata.obs[:CELLS], adata.var).write_h5ad(path)


def _case(task: str, title: str) -> Case:
    return Case(
        f"pydata-{task.replace('_', '-')}",
        f"In memory, 5,000 cells: `{title}`",
        *(task, "5000-cells.h5ad", "xarray on pydata/sparse"),
        needs=("sparse",),
        preloaded=True,
        tolerance=1e-4,
    )


INPUTS = {"5000-cells.h5ad": _write}
CASES = [
    _case("cell_sums", 'X.sum("gene")'),
    _case("scaled", "log1p(X * weights)"),
]
