"""Categorical, nullable and text columns.

xarray's lazy wrappers and dask know only NumPy dtypes, and dask cannot size chunks of text, yet
`open_mfdataset` always chunks. So these columns are lazy by themselves, in the one form of
pandas array that xarray knows, and stay outside dask.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.core import indexing
from xarray.core.extension_array import PandasExtensionArray

from cellxr._array.array import Array
from cellxr._array.in_memory import as_array
from cellxr._array.joined import Joined
from cellxr._array.values import cast
from cellxr._base.errors import printable
from cellxr._xarray import numpy_only
from cellxr._xarray.lazy import LazyArray, LazyVariable, Wrapper
from cellxr._xarray.printing import safe_to_print

#: Broadcast to more values than this, a column goes to dask instead of filling memory.
LARGE_BROADCAST = 1 << 24


def common_dtype(operands: Sequence[Any]) -> Any:
    """A dtype that loses nothing. xarray would take the first column's, or shuffle categories."""
    dtypes = [o.dtype for o in operands if np.ndim(o) > 0]
    scalars = [np.asarray(o)[()] for o in operands if np.ndim(o) == 0 and not pd.isna(o)]
    if all(isinstance(dtype, pd.CategoricalDtype) for dtype in dtypes):
        first = dtypes[0]
        categories = first.categories.append([dtype.categories for dtype in dtypes[1:]])
        categories = categories.append(pd.Index(scalars)) if scalars else categories
        ordered = first.ordered and all(dtype == first for dtype in dtypes) and not scalars
        return pd.CategoricalDtype(categories.unique(), ordered)
    # xarray cannot cast its own lazy arrays, or dask's, to a pandas dtype.
    castable = all(
        isinstance(o, np.ndarray | PandasExtensionArray) or not np.ndim(o) for o in operands
    )
    if not castable or any(isinstance(d, pd.CategoricalDtype) or d.kind in "OSU" for d in dtypes):
        return np.dtype(object)
    samples = [pd.Series([], dtype=dtype) for dtype in dtypes] + [pd.Series([s]) for s in scalars]
    return pd.core.dtypes.cast.find_common_type([sample.dtype for sample in samples])


def _for_xarray(values: Any) -> Any:
    """Loaded values as xarray holds them."""
    return values if isinstance(values, np.ndarray) else Column(values)


class Column(PandasExtensionArray):
    """A pandas array that concatenates without loss."""

    def __array_function__(self, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if func in (np.ndim, np.shape):
            return getattr(self, func.__name__)
        if func is np.result_type and not any(isinstance(a, np.dtype | type) for a in args):
            return common_dtype(args)
        if func is np.concatenate and all(np.ndim(part) == 1 for part in args[0]):
            return _concatenated(args[0])
        if isinstance(self.dtype, np.dtype):
            return func(*_plain(args), **{key: _plain(value) for key, value in kwargs.items()})
        result = super().__array_function__(func, types, args, kwargs)
        return Column(result.array) if isinstance(result, PandasExtensionArray) else result

    def __getitem__(self, key: Any) -> Any:
        parts = [part for part in (key if isinstance(key, tuple) else (key,)) if part is not ...]
        if len(parts) == 1 and (isinstance(parts[0], slice) or np.ndim(parts[0]) == 1):
            return _for_xarray(self.array[parts[0]])
        if len(parts) == 1 and np.ndim(parts[0]) == 0 and parts[0] is not None:
            return cast(self.array[[parts[0]]], np.dtype(object)).reshape(())
        return cast(self.array, np.dtype(object))[key] if parts else self

    def astype(self, dtype: Any, **options: Any) -> Any:
        return _for_xarray(cast(self.array, pd.api.types.pandas_dtype(dtype)).copy())

    def _repr_inline_(self, width: int) -> str:
        """xarray would print categories unquoted, control characters and all."""
        ends = self.array if len(self) < 2 * width else self.array[np.r_[:width, -width:0]]
        return printable(xr.core.formatting.format_array_flat(np.asarray(ends, object), width))

    def __copy__(self) -> Any:
        return Column(self.array)

    def __deepcopy__(self, memo: Any = None) -> Any:
        return Column(self.array.copy())


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(_plain(item) for item in value)
    return np.asarray(value) if isinstance(value, Column) else value


def _concatenated(columns: Sequence[Any]) -> Any:
    def tree(column: Any) -> Array:
        if isinstance(column, LazyColumn) and column.is_lazy:
            return column.inner.tree
        return as_array(column.array if isinstance(column, PandasExtensionArray) else column)

    joined = LazyColumn(LazyArray(Joined(list(map(tree, columns)), 0, common_dtype(columns))))
    is_lazy = any(isinstance(column, LazyColumn) and column.is_lazy for column in columns)
    return joined if is_lazy else joined.get_duck_array()


class LazyColumn(indexing.ExplicitlyIndexedNDArrayMixin, Column, Wrapper):
    """`inner` is a `LazyArray`, and after the first read its values."""

    def __init__(self, inner: Any) -> None:
        self.inner = inner

    @property
    def array(self) -> Any:  # type: ignore[override]
        if isinstance(inner := self.inner, LazyArray):
            self.inner = inner.tree.load()
        return self.inner

    @property
    def is_lazy(self) -> bool:
        return isinstance(self.inner, LazyArray)

    @property
    def dtype(self) -> Any:
        return self.inner.dtype

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self),)

    @property
    def nbytes(self) -> int:
        return len(self) * getattr(self.dtype, "itemsize", 1)

    def __len__(self) -> int:
        return self.inner.shape[0]

    def get_duck_array(self) -> Any:
        return _for_xarray(self.array)

    async def async_get_duck_array(self) -> Any:
        return self.get_duck_array()

    def __getitem__(self, indexer: Any) -> Any:
        key, inner = getattr(indexer, "tuple", indexer), self.inner
        is_explicit = isinstance(indexer, indexing.ExplicitIndexer)
        if is_explicit and isinstance(inner, LazyArray) and np.ndim(key[0]) < 2:
            part = inner[indexer]
            return LazyColumn(part) if part.ndim else part
        return Column.__getitem__(self, key)

    _oindex_get = _vindex_get = __getitem__  # type: ignore[assignment]

    def __setitem__(self, indexer: Any, value: Any) -> None:
        values = self.array.copy()  # selections made earlier may share the old ones
        values[indexer.tuple[0] if isinstance(indexer, indexing.ExplicitIndexer) else indexer] = (
            value[()] if np.ndim(value) == 0 and isinstance(value, np.ndarray) else value
        )
        self.inner = values

    _oindex_set = _vindex_set = __setitem__  # type: ignore[assignment]

    def astype(self, dtype: Any, **options: Any) -> Any:
        dtype = pd.api.types.pandas_dtype(dtype)
        widens = dtype == np.dtype(object) or getattr(dtype, "categories", None) is not None
        if widens and isinstance(inner := self.inner, LazyArray):
            return LazyColumn(LazyArray(Joined([inner.tree], 0, dtype)))
        return super().astype(dtype)

    def __getattr__(self, name: str) -> Any:
        # Libraries probe for attributes, which must not start a read.
        if name[0] == "_" or name in ("inner", "array"):
            raise AttributeError(name)
        is_numpy = isinstance(self.dtype, np.dtype)
        if not hasattr(np.ndarray if is_numpy else self.dtype.construct_array_type(), name):
            raise AttributeError(name)
        return getattr(self.array, name)

    def __copy__(self) -> LazyColumn:
        return LazyColumn(self.inner)

    def __deepcopy__(self, memo: Any = None) -> LazyColumn:
        return LazyColumn(self.inner if self.is_lazy else self.inner.copy())

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        return LazyColumn, (self.inner,)

    def __repr__(self) -> str:
        return f"[{len(self)} values with dtype={self.dtype}]" if self.is_lazy else repr(self.array)

    def _repr_inline_(self, width: int) -> str:
        return "..." if self.is_lazy else super()._repr_inline_(width)

    def _repr_html_(self) -> str:
        import html

        return f"<pre>{html.escape(repr(self))}</pre>"


class _WhereOperand(Column):
    """A pandas array has one axis. This gives NumPy's when `where` adds another."""

    def __getitem__(self, key: Any) -> Any:
        return numpy_only.to_numpy(self.array)[key].view(numpy_only.Repeated)


class ColumnVariable(LazyVariable):
    """Keeps xarray from wrapping or chunking a `LazyColumn`, and from failing on its dtype."""

    __slots__ = ()

    def _caller(self) -> numpy_only.Caller | None:
        is_column = isinstance(self._data, Column | np.ndarray) and len(self._dims) == 1
        return numpy_only.numpy_only_caller() if is_column else None

    @property
    def dtype(self) -> Any:
        dtype = self._data.dtype
        caller = None if isinstance(dtype, np.dtype) else self._caller()
        if caller == "str" and isinstance(dtype, pd.CategoricalDtype):
            return np.dtype(object)
        return self.data.dtype if caller == "plot" else dtype

    @property
    def data(self) -> Any:
        values, name = super().data, self.encoding.get("variable_name")
        match self._caller():
            case "where" if isinstance(values, np.ndarray):
                return values.view(numpy_only.Repeated)
            case "where":
                return _WhereOperand(values)
            case "str":
                return numpy_only.for_str(values, name)
            case "file":
                return numpy_only.for_file(values, name)
            case "plot":
                return numpy_only.for_plot(values)
        return safe_to_print(values)

    @data.setter
    def data(self, data: Any) -> None:
        inner = data
        while isinstance(inner, indexing.MemoryCachedArray | indexing.CopyOnWriteArray):
            inner = inner.array
        xr.Variable.data.fset(self, inner if isinstance(inner, LazyColumn) else data)  # type: ignore[attr-defined]

    def copy(self, deep: bool = True, data: Any = None) -> Any:
        """xarray's writers and plots work on a copy."""
        if data is None and self._caller() in ("file", "plot"):
            return xr.Variable(self.dims, self.data, self.attrs, self.encoding)
        return super().copy(deep, data)

    def to_numpy(self) -> np.ndarray:
        return self.data if self._caller() == "plot" else super().to_numpy()

    def chunk(self, *args: Any, **kwargs: Any) -> Any:
        return self if isinstance(self._data, Column) else super().chunk(*args, **kwargs)

    def _binary_op(self, other: Any, f: Any, reflexive: bool = False) -> Any:
        if isinstance(other, xr.Variable) and other.ndim == 0 and isinstance(self._data, Column):
            other = other.values[()]  # broadcast, it would have a length that pandas refuses
        return super()._binary_op(other, f, reflexive)

    def set_dims(self, dim: Any, shape: Any = None) -> Any:
        """pandas arrays have one axis, and concatenation may broadcast a per-gene column."""
        if self._caller() == "plot":
            return self.copy().set_dims(dim, shape)
        if not isinstance(self._data, Column) or isinstance(dim, str) or len(dim) < 2:
            return super().set_dims(dim, shape)
        plain = xr.Variable(self.dims, self.values, self.attrs, self.encoding, fastpath=True)
        sizes = shape if shape is not None else dim.values() if hasattr(dim, "values") else ()
        is_large = math.prod(sizes) > LARGE_BROADCAST and find_spec("dask") is not None
        return (plain.chunk() if is_large else plain).set_dims(dim, shape)
