"""The `cell` and `gene` indexes: pandas indexes that know which stored rows their labels are.

xarray aligns only indexes of one class, so this has to be a `pandas.Index` within its ordinary
`PandasIndex`. It carries an expression tree through selection and concatenation, and so through
loading and chunking too. Every other operation is pandas' own, and gives a plain index.
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.core.indexing import PandasIndexingAdapter

from cellxr._array.array import Array
from cellxr._array.joined import concatenate
from cellxr._xarray.lazy import LazyVariable, unwrapped


class _EqualsIndex(type):
    """`pandas.testing` compares the classes of two indexes, and ours must pass for a plain one."""

    def __eq__(cls, other: object) -> bool:
        return other is cls or other is pd.Index

    def __hash__(cls) -> int:
        return hash(pd.Index)


class LabelIndex(pd.Index, metaclass=_EqualsIndex):
    tree: Array

    def __new__(cls, *args: Any, **options: Any) -> Any:
        return pd.Index(*args, **options)

    @classmethod
    def _simple_new(cls, *args: Any, **options: Any) -> Any:
        return pd.Index._simple_new(*args, **options)

    @classmethod
    def of(cls, tree: Array, plain: pd.Index) -> LabelIndex:
        index: Any = object.__new__(cls)
        vars(index).update(vars(plain), tree=tree)
        return index

    def _plain(self) -> pd.Index:
        return super()._view()

    def _view(self) -> LabelIndex:
        return self.of(self.tree, self._plain())

    def copy(self, name: Hashable = None, deep: bool = False) -> LabelIndex:
        return self.of(self.tree, self._plain().copy(name, deep))

    def __getitem__(self, key: Any) -> Any:
        part = self._plain()[key]
        if not isinstance(part, pd.Index):
            return part
        return self.of(self.tree.select(key), part) if _is_positional(key) else part

    def append(self, other: Any) -> Any:
        others = list(other) if isinstance(other, list | tuple) else [other]
        joined = self._plain().append(other)
        if not all(isinstance(index, LabelIndex) for index in others):
            return joined
        return self.of(concatenate([index.tree for index in (self, *others)]), joined)

    def __reduce__(self) -> Any:
        """A pickled data frame must not depend on the source, nor hold its credentials."""
        return self._plain().__reduce__()

    def __repr__(self) -> str:
        return repr(self._plain())


def _is_positional(key: Any) -> bool:
    """Whether it is a slice, a mask or a list of positions, in a form that xarray passes."""
    if not isinstance(key, list | np.ndarray):
        return isinstance(key, slice)
    return np.ndim(key) == 1 and (np.asarray(key).dtype.kind in "biu" or not len(key))


class _LabelVariable(LazyVariable):
    """Keeps its index out of xarray's wrappers, in which making an xarray index would copy it."""

    __slots__ = ()

    @xr.Variable.data.setter  # type: ignore[attr-defined]
    def data(self, data: Any) -> None:
        inner = unwrapped(data)
        xr.Variable.data.fset(self, inner if isinstance(inner, PandasIndexingAdapter) else data)  # type: ignore[attr-defined]


def label_variable(dim: str, index: pd.Index, stored_name: str | None) -> xr.Variable:
    encoding = {} if stored_name is None else {"stored_name": stored_name}
    data = PandasIndexingAdapter(index.rename(dim), np.dtype(object))
    return _LabelVariable((dim,), data, None, encoding, fastpath=True)


def label_tree(dataset: xr.Dataset, dim: Hashable) -> Array | None:
    """The labels of `dim` as a tree, unless they are not those that were opened."""
    data = dataset.variables[dim]._data if dim in dataset.variables else None
    index = data.array if isinstance(data, PandasIndexingAdapter) else None
    return index.tree if isinstance(index, LabelIndex) else None
