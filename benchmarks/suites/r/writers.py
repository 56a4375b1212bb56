"""Writes the synthetic data as a Seurat object, without cellxr or R."""

import gzip
import struct
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from anndata import AnnData

from tests.support import rds_samples as r
from tests.support import seurat_samples

#: Stand for the two long vectors while the rest of the object is serialised in memory.
_INDICES, _VALUES = b"<the indices>", b"<the values>"
_INTEGER, _DOUBLE = 13, 14
_STEP = 1 << 22
#: R compresses at level 6. Past this many entries, that would take too long.
_MANY_ENTRIES = 200_000_000


def plain_rds(adata: AnnData, path: Path) -> None:
    with path.open("wb") as file:
        file.writelines(_pieces(adata))


def gzip_rds(adata: AnnData, path: Path) -> None:
    with gzip.open(path, "wb", 6 if adata.X.nnz < _MANY_ENTRIES else 1) as file:
        file.writelines(_pieces(adata))


def _pieces(adata: AnnData) -> Iterator[bytes]:
    matrix, cells, genes = adata.X, list(adata.obs_names), list(adata.var_names)
    slots = {"i": _INDICES, "p": r.integers(matrix.indptr), "Dim": r.integers(matrix.shape[::-1])}
    counts = r.s4("dgCMatrix", **slots, x=_VALUES)
    assays = {"RNA": seurat_samples.assay5(genes, cells, {"counts": counts})}
    columns = {name: column.values for name, column in adata.obs.items()}
    rest = r.serialise(seurat_samples.seurat(assays, cells, columns))
    vectors = [(_INDICES, _INTEGER, matrix.indices, ">i4"), (_VALUES, _DOUBLE, matrix.data, ">f8")]
    for mark, code, values, dtype in vectors:
        before, rest = rest.split(mark)
        yield before + struct.pack(">ii", code, len(values))
        for start in range(0, len(values), _STEP):
            yield np.asarray(values[start : start + _STEP], dtype).tobytes()
    yield rest
