"""The `cell` and `gene` indexes: pandas indexes that know which stored rows their labels are.

xarray aligns only indexes of one class, so this has to be a `pandas.Index` within its ordinary
`PandasIndex`. It carries an expression tree through selection and concatenation, and so through
loading and chunking too, and for many cells it reads the labels on first use. Every
other operation is pandas' own, and gives a plain index.
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.core.indexing import PandasIndexingAdapter

from cellxr._array.array import Array, pieces
from cellxr._array.joined import concatenate
from cellxr._array.positions import are_equal
from cellxr._xarray.lazy import LazyVariable, unwrapped
from cellxr._xarray.printing import is_called_from, is_printing

#: At most so many labels are printed from each end of an index.
PRINTED = 100


class _EqualsIndex(type):
    """`pandas.testing` compares the classes of two indexes, and ours must pass for a plain one."""

    def __eq__(cls, other: object) -> bool:
        return other is cls or other is pd.Index

    def __hash__(cls) -> int:
        return hash(pd.Index)


class LabelIndex(pd.Index, metaclass=_EqualsIndex):
    """If it is made without its labels, it reads them when pandas first asks for `_data`."""

    #: The labels as shown, and as stored: with their repeats.
    tree: Array
    stored_tree: Array

    def __new__(cls, *args: Any, **options: Any) -> Any:
        return pd.Index(*args, **options)

    @classmethod
    def _simple_new(cls, *args: Any, **options: Any) -> Any:
        return pd.Index._simple_new(*args, **options)

    @classmethod
    def of(
        cls, tree: Array, stored_tree: Array, plain: pd.Index | None, name: Hashable = None
    ) -> LabelIndex:
        index: Any = object.__new__(cls)
        template = pd.Index([], dtype=object, name=name) if plain is None else plain
        vars(index).update(vars(template), tree=tree, stored_tree=stored_tree)
        if plain is None:
            del index._data
            index._cache = {"dtype": np.dtype(object)}
        return index._view()

    @property
    def is_read(self) -> bool:
        return "_data" in vars(self) or "_data" in self._cache

    def __getattr__(self, name: str) -> Any:
        if name != "_data":
            raise AttributeError(f"'Index' object has no attribute {name!r}")
        if not self.is_read:
            if is_printing():
                return self._ends()
            self._cache[name] = self.tree.load()  # which all views share
        return self._cache[name]

    def _ends(self) -> np.ndarray:
        """Only the labels that a repr shows, as stored: to number a repeat, all must be read."""
        if "ends" not in self._cache:
            places = np.unique(np.r_[:PRINTED, -PRINTED:0] % max(len(self), 1))[: len(self)]
            self._cache["ends"] = places, self.stored_tree.select(places).load()
        places, labels = self._cache["ends"]
        shown = np.full(len(self), "", object)
        shown[places] = labels
        return shown

    def __len__(self) -> int:
        return self.tree.shape[0]

    @property
    def shape(self) -> tuple[int]:
        return (len(self),)

    @property
    def size(self) -> int:
        return len(self)

    def _plain(self) -> pd.Index:
        return super()._view()

    def _view(self) -> LabelIndex:
        view: Any = object.__new__(LabelIndex)
        vars(view).update(vars(self))
        view._references.add_index_reference(view)  # or a Series made from it could change it
        return view

    def copy(self, name: Hashable = None, deep: bool = False) -> LabelIndex:
        plain = self._plain().copy(name, deep) if self.is_read and deep else None
        if plain is not None:
            return self.of(self.tree, self.stored_tree, plain)
        return self.rename(self.name if name is None else name)

    def __getitem__(self, key: Any) -> Any:
        if _is_positional(key):
            plain = self._plain()[key] if self.is_read or is_printing() else None
            if plain is None or self.is_read:
                return self.of(
                    self.tree.select(key), self.stored_tree.select(key), plain, self.name
                )
            return plain
        if self.is_read or not isinstance(key, int | np.integer):
            return self._plain()[key]
        # Where cftime is installed, xarray looks at the first item of every index for a date.
        return (
            "" if is_called_from("xarray.coding.cftime") else self.tree.select(int(key)).load()[()]
        )

    def append(self, other: Any) -> Any:
        parts = [self, *other] if isinstance(other, list | tuple) else [self, other]
        if not all(isinstance(index, LabelIndex) for index in parts):
            return self._plain().append(other)
        plain = self._plain().append(other) if all(index.is_read for index in parts) else None
        trees = [index.tree for index in parts], [index.stored_tree for index in parts]
        return self.of(concatenate(trees[0]), concatenate(trees[1]), plain, self.name)

    def equals(self, other: Any) -> bool:
        if isinstance(other, LabelIndex) and not (self.is_read and other.is_read):
            if self.tree is other.tree or _are_same_rows(self.tree, other.tree):
                return True
            if len(self) != len(other):
                return False
        return self._plain().equals(other)

    def __reduce__(self) -> Any:
        """A pickled data frame must not depend on the source, nor hold its credentials."""
        return self._plain().__reduce__()

    def __repr__(self) -> str:
        if not self.is_read and is_printing():
            return f"Index([{len(self):,} labels, not read yet], name={self.name!r})"
        return repr(self._plain())


def _are_same_rows(first: Array, second: Array) -> bool:
    ours, theirs = pieces(first), pieces(second)
    return len(ours) == len(theirs) and all(
        a.leaf is b.leaf and all(map(are_equal, a.key + a.places, b.key + b.places))
        for a, b in zip(ours, theirs, strict=True)
    )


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


def label_index(dataset: xr.Dataset, dim: Hashable) -> LabelIndex | None:
    """The labels of `dim`, unless they are not those that were opened."""
    data = dataset.variables[dim]._data if dim in dataset.variables else None
    index = data.array if isinstance(data, PandasIndexingAdapter) else None
    return index if isinstance(index, LabelIndex) else None


def label_tree(dataset: xr.Dataset, dim: Hashable) -> Array | None:
    return None if (index := label_index(dataset, dim)) is None else index.tree


def unread_stored_labels(dataset: xr.Dataset, dim: Hashable) -> Array | None:
    """The labels with their repeats, if the index is unread. They cost only their own bytes."""
    index = label_index(dataset, dim)
    return None if index is None or index.is_read else index.stored_tree
