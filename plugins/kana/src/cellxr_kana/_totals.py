"""A check of the rebuilt matrix against the total of each cell that kana stored."""

from __future__ import annotations

import numpy as np
from cellxr import Report
from cellxr.plugin import Array, Content

BLOCK_VALUES = 1 << 24


def check_totals(content: Content, report: Report) -> None:
    modalities = content.var["modality"]
    for modality in modalities.categories:
        if (stored := content.obs.get(name := f"{modality.lower()}_sums")) is None:
            continue
        matrix = content.X.select(slice(None), np.asarray(modalities == modality))
        if count := np.count_nonzero(~np.isclose(_truncated_totals(matrix), stored().load())):
            report.warning(name, f"differs from the total of X for {count:,} cells")


def _truncated_totals(matrix: Array) -> np.ndarray:
    axis, totals = matrix.scan_axis, np.zeros(matrix.shape[0])
    step = max(1, BLOCK_VALUES // max(1, matrix.shape[1 - axis]))
    for start in range(0, matrix.shape[axis], step):
        part = slice(start, start + step)
        cells, genes = (slice(None), part) if axis else (part, slice(None))
        block = matrix.select(cells, genes).load().astype(np.float64)
        totals[cells] += (block.trunc() if matrix.is_sparse else np.trunc(block)).sum(axis=1)
    return totals
