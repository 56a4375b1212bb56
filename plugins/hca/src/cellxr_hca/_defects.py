"""Mistakes of the pipelines that a store shows. Values are returned as stored all the same."""

from __future__ import annotations

import numpy as np
from cellxr import Report
from cellxr.plugin import Array, concurrently, skipping, warn

from cellxr_hca._store import COUNT_LAYERS, Store

FLAGS = "cell_metadata_bool"
SAMPLED_CELLS = 10_000
COMPARED_BYTES = 32 << 10
VALUES_PER_BLOCK = 1 << 22

_TRUE_CALLS = "The true calls are in the bundle's empty_drops_result.csv."
_COPIED_COUNTS = (
    "is a copy of the TPM in X, not counts: the Smart-seq2 plate pipeline wrote it by mistake. "
    "Take the counts from the stores of the single cells."
)
#: Each flag, and the statistics that are NaN where emptyDrops gave it no value.
_FLAG_WITNESSES = {
    "emptydrops_IsCell": ("emptydrops_Total",),
    "emptydrops_Limited": ("emptydrops_Total", "emptydrops_PValue"),
}


def warn_of_constant_flags(store: Store) -> None:
    flags = store.array(FLAGS)
    with skipping(store.label, FLAGS):
        if flags is None or 0 in flags.shape or not flags.ndim:
            return
        # A sound store shows a False among its first cells, which spares reading the rest.
        if flags.select(slice(SAMPLED_CELLS)).load().all() and flags.load().all():
            problem = "every flag is True: Optimus 1.3.6 and 1.4.0 stored True for every barcode"
            warn(store.label, FLAGS, f"{problem}. {_TRUE_CALLS}")


def warn_of_copied_counts(store: Store) -> None:
    """Cheap enough for opening: a copy's first chunk has the same stored bytes as the original."""
    is_plate = "ss2_output_schema_version" in store.attrs
    for name, layer in _count_layers(store).items():
        # Outside plate-based data, the likelier cause is a cell without reads.
        with skipping(store.label, name):
            if _starts_like_expression(store, name) and (is_plate or layer.select(0).load().any()):
                warn(store.label, name, _COPIED_COUNTS)


def report_copied_counts(store: Store, report: Report) -> None:
    for name, layer in _count_layers(store).items():
        with report.checking(name):
            if _is_copy(layer, store.expression):
                report.warning(name, _COPIED_COUNTS)


def report_missing_flags(columns: dict[str, Array], report: Report) -> None:
    for name, witnesses in _FLAG_WITNESSES.items():
        if name in columns and columns.keys() >= set(witnesses):
            with report.checking(name):
                is_missing = np.any([np.isnan(columns[w].load()) for w in witnesses], axis=0)
                if count := np.count_nonzero(is_missing & columns[name].load()):
                    where = " or ".join(witnesses)
                    problem = f"is True in place of a missing value where {where} is NaN"
                    report.warning(name, f"{problem} ({count:,} of the cells). {_TRUE_CALLS}")


def _count_layers(store: Store) -> dict[str, Array]:
    layers = {name: store.array(name) for name in COUNT_LAYERS}
    shape = store.expression.shape
    return {name: a for name, a in layers.items() if a is not None and a.shape == shape}


def _starts_like_expression(store: Store, name: str) -> bool:
    paths = [f"{name}/0.0", "expression/0.0"]
    first, second = concurrently(store.folder.find, paths, enabled=store.folder.is_remote)
    if first is None or second is None or first.size != second.size:
        return False
    return first.head(COMPARED_BYTES) == second.head(COMPARED_BYTES)


def _is_copy(layer: Array, original: Array) -> bool:
    step, has_values = max(1, VALUES_PER_BLOCK // max(1, layer.shape[1])), False
    for first in range(0, layer.shape[0], step):
        block, other = (a.select(slice(first, first + step)).load() for a in (layer, original))
        if not np.array_equal(block, other):
            return False
        has_values |= bool(block.any())
    return has_values
