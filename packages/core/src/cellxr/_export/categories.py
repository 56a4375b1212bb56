"""What anndata does to a selection: unused categories go, and their colours with them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cellxr._array.array import Array
from cellxr._array.in_memory import as_array
from cellxr._base.threads import concurrently
from cellxr._model.content import Content

#: For each column by name, which of its categories are in use.
Usage = list[tuple[str, np.ndarray]]


def without_unused_categories(content: Content) -> Content:
    """It reads the categorical columns, and replaces them in the content's own dicts."""

    def prune(place: tuple[dict[str, Array], str]) -> np.ndarray:
        table, name = place
        values = table[name].load()
        table[name] = as_array(values.remove_unused_categories())
        return np.bincount(values.codes[values.codes >= 0], minlength=len(values.categories)) > 0

    inner = [t for t in (*content.obsm.values(), *content.varm.values()) if isinstance(t, dict)]
    with_colours = list(_categoricals([content.obs, content.var]))
    used = concurrently(prune, [*with_colours, *_categoricals(inner)])
    usage = [(name, own) for (_, name), own in zip(with_colours, used, strict=False)]
    return replace(content, uns=partial(_with_used_colours, content.uns, usage))


def _categoricals(tables: list[dict[str, Array]]) -> Iterator[tuple[dict[str, Array], str]]:
    for table in tables:
        for name, column in table.items():
            if isinstance(column.dtype, pd.CategoricalDtype):
                yield table, name


def _with_used_colours(read_uns: Callable[[], dict[str, Any]], usage: Usage) -> dict[str, Any]:
    uns = read_uns()
    for name, is_used in usage:
        if (key := f"{name}_colors") not in uns or isinstance(uns[key], dict):
            continue
        colours = np.array(uns[key])
        if colours.ndim == 0:
            uns[key] = colours[None]
        elif len(colours) == len(is_used):
            uns[key] = colours[is_used]
        else:  # they belong to other categories, and might now fit by chance
            del uns[key]
    return uns
