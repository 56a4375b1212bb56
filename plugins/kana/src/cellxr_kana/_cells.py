"""Which cells of the inputs make up the loaded dataset, and their blocks."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from cellxr import FormatError
from cellxr.plugin import warn

from cellxr_kana._analysis import Analysis, Stored, Subset
from cellxr_kana._columns import joined
from cellxr_kana._container import PARAMETERS, RESULTS
from cellxr_kana._inputs import Loaded
from cellxr_kana._rules import blocks_element, thresholds_confirm_blocks

BATCH = "__batch__"


def choose_cells(analysis: Analysis, inputs: Sequence[Loaded]) -> tuple[np.ndarray, pd.Categorical]:
    """Positions among the concatenated cells, and the block of each."""
    blocks = _blocks(analysis, inputs)
    is_kept = _in_subset(analysis, inputs, len(blocks))
    if analysis.stored is None:
        is_kept &= ~blocks.isna()
    kept = np.flatnonzero(is_kept)
    blocks = blocks[kept].remove_unused_categories()
    if analysis.stored is not None:
        _compare(analysis, analysis.stored, blocks)
    return kept, blocks


def batches(inputs: Sequence[Loaded]) -> pd.Categorical:
    codes = np.repeat(np.arange(len(inputs)), [one.count for one in inputs])
    return pd.Categorical.from_codes(codes, [one.given.name for one in inputs])


def _compare(analysis: Analysis, stored: Stored, blocks: pd.Categorical) -> None:
    if len(blocks) != stored.num_cells:
        is_linked = any(file.id is not None for file in analysis.files)
        raise FormatError(
            f"is {stored.num_cells:,}, but the inputs and the subset give {len(blocks):,} cells",
            element=f"{RESULTS}/num_cells",
            remedy="Check that linked_files has the files that were analysed."
            if is_linked
            else None,
        )
    count = len(np.unique(blocks.codes))
    if stored.num_blocks not in (None, count):
        problem = f"is {stored.num_blocks:,}, but `block` has {count:,}"
        is_allowed = analysis.block_factor is not None or thresholds_confirm_blocks(stored)
        element = blocks_element(stored)
        warn(analysis.label, element, problem, severity="warning" if is_allowed else "error")


def _require(inputs: Sequence[Loaded], field: str, element: str) -> None:
    if not any(field in one.cells.fields for one in inputs):
        raise FormatError(
            f"names the cell annotation {field!r}, which no input has", element=element
        )


def _blocks(analysis: Analysis, inputs: Sequence[Loaded]) -> pd.Categorical:
    factor, is_export = analysis.block_factor, analysis.stored is None
    if factor is None or (len(inputs) > 1 and (factor == BATCH or not is_export)):
        return batches(inputs)
    _require(inputs, factor, f"{PARAMETERS}/block_factor")
    values = joined([one.cells.fields.get(factor) or one.count for one in inputs]).load()
    codes, levels = pd.factorize(np.asarray(values, object), sort=is_export)
    return pd.Categorical.from_codes(codes, list(levels))


def _in_subset(analysis: Analysis, inputs: Sequence[Loaded], count: int) -> np.ndarray:
    if (subset := analysis.subset) is None:
        return np.ones(count, bool)
    if subset.indices is not None:
        if (last := subset.indices.max(initial=-1)) >= count:
            problem = f"has the index {last:,}, out of bounds for {count:,} cells"
            raise FormatError(problem, element=f"{subset.element}/indices")
        return np.bincount(subset.indices, minlength=count) > 0
    assert subset.field is not None
    if subset.field == BATCH and len(inputs) > 1:
        return _matches(subset, batches(inputs))
    _require(inputs, subset.field, f"{subset.element}/field")
    return np.concatenate([_matches(subset, _field(analysis, subset, one)) for one in inputs])


def _field(analysis: Analysis, subset: Subset, one: Loaded) -> Any:
    if (column := one.cells.fields.get(subset.field or "")) is None:
        return np.full(one.count, np.nan)
    values = column.load()
    saw_codes = analysis.stored is not None and one.given.format == "SummarizedExperiment"
    if saw_codes and subset.ranges is not None and isinstance(values, pd.Categorical):
        return np.where(values.isna(), np.nan, values.codes + 1.0)
    return values


def _matches(subset: Subset, values: Any) -> np.ndarray:
    column = pd.Series(values).astype(object)
    if subset.values is not None:
        # As in JavaScript's sets, text never equals a number.
        allowed = set(subset.values)
        return np.array([v in allowed for v in column.to_numpy(object, na_value=None)], bool)
    assert subset.ranges is not None
    numbers = pd.to_numeric(column.to_numpy(object, na_value=np.nan), errors="coerce").astype(float)
    is_inside = np.zeros(len(numbers), bool)
    for low, high in subset.ranges:
        is_inside |= (low <= numbers) & (numbers <= high)
    return is_inside
