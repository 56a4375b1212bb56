"""Finding the stored matrices behind a dask array that only selects and concatenates.

xarray's own tasks make each block dense. Following the graph with a `Mosaic` in place of each
block tells which parts of which files it stands for, and those can be read sparse.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from xarray.core import indexing

from cellxr._base.errors import CellxrError
from cellxr._compute.mosaic import Mosaic
from cellxr._xarray.lazy import LazyArray, lazy_array_of


@dataclass(frozen=True, eq=False)
class BlockReader:
    """The task that reads one block."""

    mosaic: Mosaic
    is_sparse: bool
    scan_axis: int

    def __call__(self) -> Any:
        from cellxr._sparse import SparseArray

        values = self.mosaic.assembled(self.is_sparse, self.scan_axis)
        return SparseArray._wrap(values) if self.is_sparse else values


def is_dask(variable: xr.Variable) -> bool:
    return hasattr(type(variable._data), "__dask_graph__")


def mosaic_of(variable: xr.Variable) -> Mosaic | None:
    """What a matrix is in terms of its files, unless it has been loaded or computed with."""
    if variable.ndim != 2 or variable.dtype.kind not in "biufc":
        return None
    if is_dask(variable):
        return _traced(variable.data)
    lazy = lazy_array_of(variable)
    return Mosaic.of(lazy) if lazy is not None and len(lazy.key) == 2 else None


class _Untraceable(Exception):
    pass


def _traced(array: Any) -> Mosaic | None:
    try:
        tracer = _Tracer(array.__dask_graph__())
        mosaic = _blocks([[tracer.value(key) for key in row] for row in array.__dask_keys__()])
    except CellxrError:
        raise
    except Exception:  # also whatever another version of dask does otherwise
        return None
    return mosaic if (mosaic.shape, mosaic.dtype) == (array.shape, array.dtype) else None


class _Tracer:
    def __init__(self, graph: Any) -> None:
        from dask import _task_spec

        self._spec, self._graph, self._known = _task_spec, dict(graph), dict[Any, Any]()

    def value(self, key: Any) -> Any:
        if key not in self._known:
            node = self._graph[key]
            converted = self._spec.convert_legacy_graph({key: node}, self._graph)
            self._known[key] = self._evaluated(converted[key])
        return self._known[key]

    def _evaluated(self, node: Any) -> Any:
        spec = self._spec
        if isinstance(node, spec.Alias):
            return self.value(node.target)
        if isinstance(node, spec.TaskRef):
            return self.value(node.key)
        if isinstance(node, spec.DataNode):
            return node.value
        if isinstance(node, spec.List | spec.Tuple):
            return node.klass(self._evaluated(item) for item in node.args)
        if not isinstance(node, spec.Task):
            return node
        if isinstance(node.func, BlockReader):
            return node.func.mosaic
        rule = _rule_for(node.func)
        options = {name: self._evaluated(value) for name, value in node.kwargs.items()}
        return rule(*map(self._evaluated, node.args), **options)


def _rule_for(function: Any) -> Callable[..., Any]:
    if isinstance(function, partial):
        return partial(_rule_for(function.func), *function.args, **function.keywords)
    package = getattr(function, "__module__", "").partition(".")[0]
    if package not in ("dask", "numpy", "_operator") or function.__name__ not in _RULES:
        raise _Untraceable
    return _RULES[function.__name__]


def _as_mosaic(value: Any) -> Mosaic:
    wrappers = (
        indexing.ImplicitToExplicitIndexingAdapter,
        indexing.MemoryCachedArray,
        indexing.CopyOnWriteArray,
    )
    while isinstance(value, wrappers):
        value = value.array
    if isinstance(value, LazyArray) and len(value.key) == value.ndim == 2:
        return Mosaic.of(value)
    if not isinstance(value, Mosaic):
        raise _Untraceable
    return value


def _getitem(array: Any, key: Any, *_: Any, **__: Any) -> Mosaic:
    parts = key if isinstance(key, tuple) else (key,)
    lists = [part for part in parts if not isinstance(part, slice)]
    if len(lists) > 1 or any(np.ndim(part) != 1 for part in lists):
        raise _Untraceable
    return _as_mosaic(array).take(*parts)


def _blocks(rows: Any, *_: Any) -> Mosaic:
    return Mosaic.joined([Mosaic.joined(list(map(_as_mosaic, row)), 1) for row in rows], 0)


def _shaped(blocks: Any, shape: tuple[int, int]) -> Mosaic:
    return _blocks([blocks[start : start + shape[1]] for start in range(0, len(blocks), shape[1])])


def _shuffled(blocks: Any, sorter: Any, axis: int) -> Mosaic:
    joined = Mosaic.joined(list(map(_as_mosaic, blocks)), axis)
    return joined.take(*[slice(None)] * axis, np.argsort(sorter[1]))


def _transposed(array: Any, axes: Any) -> Mosaic:
    return _as_mosaic(array).T if tuple(axes) == (1, 0) else _as_mosaic(array)


def _widened(array: Any, astype_dtype: Any, **_: Any) -> Mosaic:
    mosaic = _as_mosaic(array)
    if not np.can_cast(mosaic.dtype, astype_dtype):
        raise _Untraceable
    return Mosaic(mosaic.pieces, mosaic.shape, np.dtype(astype_dtype))


_RULES: dict[str, Callable[..., Any]] = {
    "getter": _getitem,
    "getter_nofancy": _getitem,
    "getter_inline": _getitem,
    "getitem": _getitem,
    "_getitem": lambda array, index: _getitem(array, index[1]),
    "concatenate3": _blocks,
    "concatenate_shaped": _shaped,
    "concatenate_arrays": _shuffled,
    "transpose": _transposed,
    "astype": _widened,
}
