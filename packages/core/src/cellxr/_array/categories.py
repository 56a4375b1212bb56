"""A categorical dtype whose categories are read on first use."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import pandas as pd

from cellxr._base.cache import Cache


class DeferredCategories(pd.CategoricalDtype):
    """Stands for the dtype that `read` gives, so that a million categories do not slow opening.

    Use it as an `Array`'s `dtype`. The values that the array reads have the dtype `resolved()`.
    """

    def __init__(self, read: Callable[[], pd.CategoricalDtype]) -> None:
        self._read, self._resolved = read, Cache()

    def resolved(self) -> pd.CategoricalDtype:
        """The plain dtype. The first call reads it."""
        return self._resolved.get(None, self._read)

    @property
    def _categories(self) -> pd.Index:
        return self.resolved().categories

    @property
    def _ordered(self) -> bool | None:
        return self.resolved().ordered

    def __eq__(self, other: object) -> bool:
        if other is self or isinstance(other, str):
            return other is self or other == "category"
        return isinstance(other, pd.CategoricalDtype) and self.resolved() == resolved(other)

    def __hash__(self) -> int:
        return hash(self.resolved())

    def __reduce__(self) -> tuple[Any, ...]:
        return pd.CategoricalDtype, (self.categories, self.ordered)


def resolved(dtype: Any) -> Any:
    return dtype.resolved() if isinstance(dtype, DeferredCategories) else dtype
