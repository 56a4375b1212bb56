"""The NumPy functions and ufuncs that have a sparse form.

Each takes `Matrix` where NumPy's takes an array, and only the options that it supports.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from copy import deepcopy
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index, normalize_axis_tuple

from cellxr._sparse import elementwise, indexing, products
from cellxr._sparse.densify_guard import check_fits_in_memory
from cellxr._sparse.einsum import einsum
from cellxr._sparse.fill import Fill
from cellxr._sparse.joining import concatenate
from cellxr._sparse.matrix import NUMERIC_KINDS, Matrix, NeedsDense
from cellxr._sparse.reductions import Reduction

Function = Callable[..., Any]
_signature = cache(inspect.signature)


def call_function(func: Function, *args: Any, **options: Any) -> Any:
    if func not in _FUNCTIONS:
        raise NeedsDense
    if options.get("out") is None:
        options.pop("out", None)
    try:
        _signature(_FUNCTIONS[func]).bind(*args, **options)
    except TypeError:
        raise NeedsDense from None
    return _FUNCTIONS[func](*args, **options)


def call_ufunc(ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
    if method == "reduce" and ufunc in _UFUNC_REDUCTIONS:
        return call_function(_UFUNC_REDUCTIONS[ufunc], *inputs, **{"axis": 0, **options})
    if method != "__call__" or not options.keys() <= {"dtype", "casting"}:
        raise NeedsDense
    if ufunc is np.matmul and not options:
        return products.matmul(*inputs)
    if ufunc is np.isnan and not options:
        return elementwise.isnan(*inputs)
    if ufunc.signature is not None:
        raise NeedsDense
    func = partial(ufunc, **options) if options else ufunc
    if ufunc.nout == 1:
        return elementwise.apply(func, *inputs)
    return tuple(
        elementwise.apply(lambda *values, number=number: func(*values)[number], *inputs)
        for number in range(ufunc.nout)
    )


def _plain(method: Function, *, skipna: bool = False) -> Function:
    def reduce(a: Matrix, axis: Any = None, *, keepdims: bool = False) -> Any:
        return method(Reduction(a, axis, keepdims, skipna=skipna))

    return reduce


def _summing(method: Function, *, skipna: bool = False) -> Function:
    def reduce(a: Matrix, axis: Any = None, dtype: Any = None, *, keepdims: bool = False) -> Any:
        return method(Reduction(a, axis, keepdims, skipna=skipna), dtype)

    return reduce


def _spread(method: Function, *, skipna: bool = False) -> Function:
    def reduce(
        a: Matrix, axis: Any = None, dtype: Any = None, *, ddof: float = 0, keepdims: bool = False
    ) -> Any:
        return method(Reduction(a, axis, keepdims, skipna=skipna), dtype, ddof)

    return reduce


def _of_each_entry(func: Function) -> Function:
    def apply(x: Matrix) -> Matrix:
        return elementwise.apply(func, x)

    return apply


def _round(a: Matrix, decimals: int = 0) -> Matrix:
    return elementwise.apply(partial(np.round, decimals=decimals), a)


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    return elementwise.apply(
        np.clip, a, min if a_min is None else a_min, max if a_max is None else a_max
    )


def _nan_to_num(x: Matrix, *, nan: Any = 0.0, posinf: Any = None, neginf: Any = None) -> Matrix:
    def replace(values: np.ndarray, nan: Any, posinf: Any, neginf: Any) -> np.ndarray:
        return np.nan_to_num(values, nan=nan, posinf=posinf, neginf=neginf)

    return elementwise.apply(replace, x, nan, posinf, neginf)


def _isin(element: Any, test_elements: Any, *, invert: bool = False) -> Matrix:
    if isinstance(test_elements, Matrix):
        raise NeedsDense
    return elementwise.apply(partial(np.isin, test_elements=test_elements, invert=invert), element)


def _isclose(a: Any, b: Any, rtol: Any = 1e-5, atol: Any = 1e-8, equal_nan: bool = False) -> Matrix:
    return elementwise.apply(partial(np.isclose, equal_nan=equal_nan), a, b, rtol, atol)


def _allclose(a: Any, b: Any, rtol: Any = 1e-5, atol: Any = 1e-8, equal_nan: bool = False) -> bool:
    return _all(_isclose(a, b, rtol, atol, equal_nan))


def _array_equal(a1: Any, a2: Any, equal_nan: bool = False) -> bool:
    def equal(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return (a == b) | (np.isnan(a) & np.isnan(b)) if equal_nan else a == b

    return np.shape(a1) == np.shape(a2) and _all(elementwise.apply(equal, a1, a2))


def _all(matrix: Matrix) -> bool:
    return bool(Reduction(matrix, None, False, skipna=False).all())


def _transpose(a: Matrix, axes: Any = None) -> Matrix:
    order = (1, 0) if axes is None else normalize_axis_tuple(axes, 2)
    if len(order) != 2:
        raise ValueError("axes don't match array")
    return a if order == (0, 1) else a.transpose()


def _moveaxis(a: Matrix, source: Any, destination: Any) -> Matrix:
    source, destination = normalize_axis_tuple(source, 2), normalize_axis_tuple(destination, 2)
    if len(source) != len(destination):
        raise ValueError("source and destination must have the same number of axes")
    return a if source == destination else a.transpose()


def _swapaxes(a: Matrix, axis1: int, axis2: int) -> Matrix:
    return _moveaxis(a, axis1, axis2)


def _reshape(a: Matrix, shape: Any, order: str = "C") -> Matrix:
    if tuple(np.ravel(shape)) not in (a.shape, (-1, a.shape[1]), (a.shape[0], -1)):
        raise NeedsDense
    return a


def _broadcast_to(array: Matrix, shape: Any, subok: bool = False) -> Matrix:
    if tuple(np.ravel(shape)) != array.shape:
        raise NeedsDense
    return array


def _squeeze(a: Matrix, axis: Any = None) -> Matrix:
    if axis != () and (axis is not None or 1 in a.shape):
        raise NeedsDense
    return a


def _take(a: Any, indices: Any, axis: int | None = None) -> Any:
    if axis is None or isinstance(indices, Matrix) or np.asarray(indices).dtype == bool:
        raise NeedsDense
    return indexing.getitem(a, (*[slice(None)] * normalize_axis_index(axis, 2), indices))


def _copy(a: Matrix, order: str = "K", subok: bool = False) -> Matrix:
    return deepcopy(a)


def _full_like(
    a: Matrix,
    fill_value: Any,
    dtype: Any = None,
    order: str = "K",
    subok: bool = True,
    shape: Any = None,
) -> Any:
    dtype = a.dtype if dtype is None else np.dtype(dtype)
    if isinstance(fill_value, Matrix):
        raise NeedsDense
    if shape is None and np.ndim(fill_value) == 0 and dtype.kind in NUMERIC_KINDS:
        return Matrix.of_fill(a.shape, Fill.constant(fill_value, dtype), a.layout)
    # A caller that passes a shape, as dask does, wants a dense buffer to write to.
    shape = a.shape if shape is None else tuple(np.ravel(shape).astype(int))
    check_fits_in_memory(shape, dtype)
    return np.full(shape, fill_value, dtype)


def _constant_like(constructor: Function) -> Function:
    def like(
        a: Matrix, dtype: Any = None, order: str = "K", subok: bool = True, shape: Any = None
    ) -> Any:
        value = constructor((), a.dtype if dtype is None else dtype)
        return _full_like(a, value, dtype, shape=shape)

    return like


def _of_dtypes(func: Function) -> Function:
    def call(*args: Any, **options: Any) -> Any:
        empty = (np.empty(0, arg.dtype) if isinstance(arg, Matrix) else arg for arg in args)
        return func(*empty, **options)

    return call


def _size(a: Matrix, axis: Any = None) -> int:
    return np.size(np.broadcast_to(False, a.shape), axis)


_UFUNC_REDUCTIONS: dict[np.ufunc, Function] = {
    np.add: np.sum,
    np.minimum: np.min,
    np.maximum: np.max,
    np.logical_or: np.any,
    np.logical_and: np.all,
}

_FUNCTIONS: dict[Function, Function] = {
    np.sum: _summing(Reduction.sum),
    np.nansum: _summing(Reduction.sum, skipna=True),
    np.mean: _summing(Reduction.mean),
    np.nanmean: _summing(Reduction.mean, skipna=True),
    np.var: _spread(Reduction.var),
    np.nanvar: _spread(Reduction.var, skipna=True),
    np.std: _spread(Reduction.std),
    np.nanstd: _spread(Reduction.std, skipna=True),
    np.min: _plain(Reduction.min),
    np.amin: _plain(Reduction.min),
    np.nanmin: _plain(Reduction.min, skipna=True),
    np.max: _plain(Reduction.max),
    np.amax: _plain(Reduction.max),
    np.nanmax: _plain(Reduction.max, skipna=True),
    np.any: _plain(Reduction.any),
    np.all: _plain(Reduction.all),
    np.count_nonzero: _plain(Reduction.count_nonzero),
    np.where: elementwise.where,
    np.astype: elementwise.astype,
    np.round: _round,
    np.around: _round,
    np.clip: _clip,
    np.nan_to_num: _nan_to_num,
    np.isin: _isin,
    np.isclose: _isclose,
    np.allclose: _allclose,
    np.array_equal: _array_equal,
    **{func: _of_each_entry(func) for func in (np.real, np.imag, np.isposinf, np.isneginf)},
    np.transpose: _transpose,
    np.moveaxis: _moveaxis,
    np.swapaxes: _swapaxes,
    np.reshape: _reshape,
    np.broadcast_to: _broadcast_to,
    np.squeeze: _squeeze,
    np.take: _take,
    np.concatenate: concatenate,
    np.dot: products.dot,
    np.tensordot: products.tensordot,
    np.einsum: einsum,
    np.copy: _copy,
    np.full_like: _full_like,
    np.zeros_like: _constant_like(np.zeros),
    np.empty_like: _constant_like(np.zeros),
    np.ones_like: _constant_like(np.ones),
    np.shape: lambda a: a.shape,
    np.ndim: lambda a: a.ndim,
    np.size: _size,
    **{
        func: _of_dtypes(func)
        for func in (np.result_type, np.can_cast, np.iscomplexobj, np.isrealobj)
    },
}
