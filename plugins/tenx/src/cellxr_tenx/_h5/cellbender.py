"""CellBender's latent variables, which may cover only the droplets that it analysed."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from cellxr.plugin import Array, Content, DeferredArray, Group, StoredArray, skipping

_POSITIONS = "barcode_indices_for_latents"
#: With more cells, matching a latent to the barcodes waits until it is read.
MAX_CELLS_MATCHED_AT_ONCE = 100_000


def add_latents(
    content: Content,
    label: str,
    shape: tuple[int, int],
    members: dict[str, Any],
    others: dict[str, Any],
) -> None:
    """Move what belongs to cells or genes out of the matrix group's and the root's members."""
    n_cells, n_genes = shape
    # CellBender before 0.3 kept its latents beside the matrix.
    droplets, whole_run = (
        _opened(others, name, members) for name in ("droplet_latents", "global_latents")
    )
    if _has_shape(whole_run.get("ambient_expression"), n_genes):
        content.var["ambient_expression"] = whole_run.pop("ambient_expression")
    metadata = others.get("metadata")
    analysed = metadata.get("barcodes_analyzed") if isinstance(metadata, Group) else None
    place = cache(partial(_positions, content.cells, n_cells, droplets.get(_POSITIONS), analysed))
    for name, node in list(droplets.items()):
        is_latent = name.startswith("latent_") if droplets is members else name != _POSITIONS
        if is_latent and isinstance(node, StoredArray) and node.ndim and node.dtype.kind in "biuf":
            with skipping(label, node.name):
                slot = content.obs if node.ndim == 1 else content.obsm
                if node.shape[0] == n_cells > MAX_CELLS_MATCHED_AT_ONCE:
                    slot[name] = _sorted_on_use(droplets.pop(name), partial(place, n_cells))
                elif (positions := place(node.shape[0])) is not None:
                    slot[name] = _spread(droplets.pop(name), positions, n_cells)


def _opened(others: dict[str, Any], name: str, default: dict[str, Any]) -> dict[str, Any]:
    if not isinstance(others.get(name), Group):
        return default
    others[name] = members = others[name].members()
    return members


def _has_shape(node: object, length: int) -> bool:
    return isinstance(node, StoredArray) and node.shape == (length,)


def _positions(
    cells: Array | int, n_cells: int, stored: Any, analysed: Any, length: int
) -> np.ndarray | None:
    """The cell that each row of a latent of this length describes, if that can be told.

    In a filtered file the stored positions still refer to the unfiltered barcodes, and each
    latent has one row for each cell.
    """
    if length >= n_cells and _has_shape(analysed, length) and isinstance(cells, Array):
        barcodes = pd.Index(cells.load())
        if barcodes.is_unique:
            return _if_valid(barcodes.get_indexer(analysed.load()), n_cells)
    is_stored = _has_shape(stored, length) and stored.dtype.kind in "iu"
    if is_stored and (positions := _if_valid(stored.load(), n_cells)) is not None:
        return positions
    return np.arange(n_cells) if length == n_cells else None


def _if_valid(positions: np.ndarray, n_cells: int) -> np.ndarray | None:
    in_range = ((positions >= 0) & (positions < n_cells)).all()
    return positions if in_range and len(np.unique(positions)) == len(positions) else None


def _sorted_on_use(latent: StoredArray, positions: Callable[[], Any]) -> Array:
    def read() -> Any:
        return latent.load()[np.argsort(positions())]

    return DeferredArray(latent.shape, latent.dtype, read, name=latent.name)


def _spread(latent: StoredArray, positions: np.ndarray, n_cells: int) -> Array:
    """One row for each cell, NaN where the latent has none."""
    if len(positions) == n_cells:
        return latent.select(np.argsort(positions))
    shape, dtype = (n_cells, *latent.shape[1:]), np.result_type(latent.dtype, np.float32)

    def fill() -> np.ndarray:
        values = np.full(shape, np.nan, dtype)
        values[positions] = latent.load()
        return values

    return DeferredArray(shape, dtype, fill, name=latent.name)
