"""What is measured, and each measurement's targets."""

import os
import struct
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.case import MB, Case, at_large_size
from benchmarks.job import random_cells
from benchmarks.suites.basics import writers

INPUTS = {
    "gzip.h5ad": writers.gzip_h5ad,
    "plain.h5ad": writers.plain_h5ad,
    "anndata.zarr": writers.anndata_zarr,
    "kira-organelle.bin": writers.korg,
    "hca.zarr": writers.hca_zarr,
    "mtx-plain": writers.plain_mtx,
    "mtx-gzip": writers.gzip_mtx,
}
_ENGINES = {
    "kira-organelle.bin": "korg",
    "hca.zarr": "hca-zarr",
    "mtx-plain": "mtx",
    "mtx-gzip": "mtx",
}


def _korg_allowance(path: Path) -> float:
    """Twice the bytes of the cells, and once those of the labels and col_ptr."""
    with path.open("rb") as file:
        cells, gene_bytes, cell_bytes, offset = struct.unpack("<24xQ16xQ8xQQ", file.read(80))
    pointers = np.fromfile(path, "<u8", cells + 1, offset=offset)
    entries = int(np.diff(pointers)[random_cells(cells)].sum())
    return 2 * 8 * entries + gene_bytes + cell_bytes + pointers.nbytes


def _hca_allowance(path: Path) -> float:
    return 0.02 * (path / "expression" / "0.0").stat().st_size


def _in_memory(task: str, title: str) -> Case:
    return Case(
        f"sparse-{task.replace('_', '-')}",
        f"In memory: `{title}`",
        *(task, "plain.h5ad", "scipy"),
        preloaded=True,
        tolerance=1e-4,
        min_speedup=1 / 3,
    )


# numba may look in one place only, and there no folder can be made, not even by root.
_NO_WRITABLE_CACHE = {
    "NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator",
    "NUMBA_CACHE_DIR": f"{os.devnull}/numba",
}

# fmt: off
_FIVE_GENES = Case(
    "local-genes", "Local h5ad, gzip: 5 genes from CSR",
    "five_genes", "gzip.h5ad", "backed anndata", min_speedup=4, max_memory=300 * MB,
)
_QC = Case(
    "qc", "Local h5ad, gzip: `qc()`",
    "qc", "gzip.h5ad", "`read_h5ad`, `calculate_qc_metrics`",
    tolerance=1e-4, min_speedup=4, max_memory=500 * MB,
)
_AGGREGATE = Case(
    "aggregate", "Local h5ad, gzip: `aggregate()`",
    "aggregate", "gzip.h5ad", "`read_h5ad`, `get.aggregate`", min_speedup=4, max_memory=500 * MB,
)

CASES = [
    Case(
        "remote-h5ad-gzip", "Remote h5ad, gzip: 200 random cells",
        "some_cells", "gzip.h5ad", "`sparse_dataset`",
        remote=True, min_speedup=5, max_bytes=lambda _: 25 * MB,
    ),
    Case(
        "remote-h5ad-plain", "Remote h5ad, uncompressed: 200 random cells",
        "some_cells", "plain.h5ad", "`sparse_dataset`",
        remote=True, min_speedup=10, max_bytes=lambda _: 40 * MB,
    ),
    Case(
        "remote-column", "Remote h5ad, gzip: one annotation column",
        "one_column", "gzip.h5ad", "`read_lazy`", remote=True, min_speedup=1.5,
    ),
    Case(
        "remote-zarr", "Remote AnnData Zarr: 200 random cells",
        "some_cells", "anndata.zarr", "`sparse_dataset`", remote=True, min_speedup=1.5,
    ),
    Case(
        "remote-korg", "Remote KORG: 200 random cells",
        "some_cells", "kira-organelle.bin", None, remote=True, max_bytes=_korg_allowance,
    ),
    Case(
        "local-h5ad-gzip", "Local h5ad, gzip: whole X",
        "whole_matrix", "gzip.h5ad", "`read_h5ad`",
        limit=("libdeflate alone", "inflate"), max_over_limit=1.2,
    ),
    Case(
        "local-h5ad-plain", "Local h5ad, uncompressed: whole X",
        "whole_matrix", "plain.h5ad", "`read_h5ad`", min_speedup=1.5,
    ),
    Case(
        "local-zarr", "Local AnnData Zarr: whole X",
        "whole_matrix", "anndata.zarr", "`read_zarr`", min_speedup=1,
    ),
    _FIVE_GENES,
    Case(
        "korg-validate", "KORG: `validate`",
        "validate", "kira-organelle.bin", "`np.max` of `row_idx`", min_speedup=1 / 2,
    ),
    Case(
        "korg-second-process", "Small KORG: first read in a second process",
        "some_cells", "kira-organelle.bin", None, size="tiny", warm_up=False, max_compilations=0,
    ),
    Case(
        "korg-no-cache", "Small KORG: first read with no writable cache",
        "some_cells", "kira-organelle.bin", None,
        size="tiny", warm_up=False, env=_NO_WRITABLE_CACHE,
    ),
    Case(
        "hca-cell", "Local HCA Zarr: one cell of a full chunk",
        "one_cell", "hca.zarr", "zarr", min_speedup=20, max_memory=50 * MB,
    ),
    Case(
        "hca-cell-remote", "Remote HCA Zarr: one cell of a full chunk",
        "one_cell", "hca.zarr", "zarr", remote=True, max_bytes=_hca_allowance, max_memory=50 * MB,
    ),
    Case(
        "hca-sparse", "Local HCA Zarr: 400 MB of dense X as sparse",
        "whole_matrix", "hca.zarr", "zarr, scipy", max_memory=400 * MB,
    ),
    Case(
        "mtx-plain", "MatrixMarket, plain: 20M entries",
        "whole_matrix", "mtx-plain", "`read_10x_mtx`", min_speedup=4,
    ),
    Case(
        "mtx-gzip", "MatrixMarket, gzip: 20M entries",
        "whole_matrix", "mtx-gzip", "`read_10x_mtx`", min_speedup=3,
    ),
    _QC,
    _AGGREGATE,
    _in_memory("cell_sums", 'X.sum("gene")'),
    _in_memory("gene_means", 'X.mean("cell")'),
    _in_memory("cell_variances", 'X.var("gene")'),
    _in_memory("cell_maxima", 'X.max("gene")'),
    _in_memory("detection", '(X > 0).sum("cell")'),
    _in_memory("normalise", 'log1p(X / X.sum("gene") * 1e4)'),
    _in_memory("add_layers", "X + X"),
    _in_memory("group_sums", "X.groupby(cell_type).sum()"),
    _in_memory("dot", "X.dot(weights)"),
    at_large_size(_FIVE_GENES),
    at_large_size(_QC, linear=True),
    at_large_size(_AGGREGATE, linear=True),
]
# fmt: on
CASES = [replace(case, engine=_ENGINES.get(case.file, "anndata")) for case in CASES]
