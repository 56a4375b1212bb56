"""`SparseArray`: NumPy's interface to a sparse matrix."""

from __future__ import annotations

import operator
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NoReturn

import numpy as np
from numpy.typing import DTypeLike

from cellxr._sparse import elementwise, indexing
from cellxr._sparse.conversion import from_canonical, from_scipy, to_scipy
from cellxr._sparse.densify_guard import check_fits_in_memory
from cellxr._sparse.functions import call_function, call_ufunc
from cellxr._sparse.matrix import Matrix, NeedsDense
from cellxr._sparse.operands import find, replace, written_argument


def _method(func: Callable[..., Any]) -> Callable[..., Any]:
    def method(self: SparseArray, *args: Any, **options: Any) -> Any:
        return func(self, *args, **options)

    method.__name__, method.__doc__ = func.__name__, f"See `numpy.{func.__name__}`."
    return method


class SparseArray(np.lib.mixins.NDArrayOperatorsMixin):
    """A sparse matrix that behaves as a read-only NumPy array, so that xarray can hold it.

    `matrix` is any two-dimensional scipy sparse array or matrix. It is not copied if it is CSR or
    CSC with sorted indices and no repeats. The entries that it does not store are `fill_value`.
    """

    # The public name keeps pickles valid. Also, dask takes any type whose path contains "sparse"
    # for one of scipy's.
    __module__ = "cellxr"
    __array_priority__ = 10
    __slots__ = ("_matrix",)
    ndim = 2

    def __new__(cls, *args: Any, **options: Any) -> Any:
        # flox makes the placeholder for its dense result by calling the blocks' type like ndarray.
        if args and isinstance(args[0], list) and not args[0] and options.keys() == {"dtype"}:
            return np.empty((), options["dtype"])
        return super().__new__(cls)

    def __init__(self, matrix: Any, fill_value: Any = 0) -> None:
        self._matrix = matrix if isinstance(matrix, Matrix) else from_scipy(matrix, fill_value)

    @classmethod
    def _of(cls, matrix: Matrix) -> SparseArray:
        """Pickles from the first release call this by name."""
        return cls(matrix)

    def to_scipy(self) -> Any:
        """Return a `csr_array` or `csc_array`. It may share memory: copy it before changing it.

        The fill value must be zero. float16, which scipy lacks, becomes float32.
        """
        return to_scipy(self._matrix)

    @property
    def nnz(self) -> int:
        """The number of stored entries, some of which may equal the fill value."""
        return self._matrix.nnz

    @property
    def fill_value(self) -> Any:
        """The value of the entries that are not stored.

        A scalar, or where it depends on the row or column, an array that broadcasts to `shape`.
        """
        fill = self._matrix.fill
        return fill.table[0, 0] if fill.is_uniform else fill.compact()

    @property
    def shape(self) -> tuple[int, int]:
        return self._matrix.shape

    @property
    def dtype(self) -> np.dtype:
        return self._matrix.dtype

    @property
    def size(self) -> int:
        return self._matrix.size

    @property
    def itemsize(self) -> int:
        return self.dtype.itemsize

    @property
    def nbytes(self) -> int:
        """The memory that it takes, not what the dense array would."""
        stored, fill = self._matrix.stored, self._matrix.fill
        buffers = [stored.data, stored.indices, stored.indptr]
        if not fill.is_constant:
            buffers += [fill.table, *fill.classes]
        return sum(buffer.nbytes for buffer in buffers if buffer is not None)

    @property
    def T(self) -> SparseArray:
        return self.transpose()

    @property
    def real(self) -> Any:
        return np.real(self)

    @property
    def imag(self) -> Any:
        return np.imag(self)

    def astype(
        self,
        dtype: DTypeLike,
        order: str = "K",
        casting: Any = "unsafe",
        subok: bool = True,
        copy: bool = True,
    ) -> Any:
        try:
            return SparseArray(elementwise.astype(self._matrix, dtype, casting=casting, copy=copy))
        except NeedsDense:
            check_fits_in_memory(self.shape, np.empty(0, self.dtype).astype(dtype).dtype)
            return np.asarray(self).astype(dtype, casting=casting)

    def transpose(self, *axes: Any) -> Any:
        return np.transpose(self, axes[0] if len(axes) == 1 else axes or None)

    def reshape(self, *shape: Any, order: Any = "C") -> Any:
        return np.reshape(self, shape[0] if len(shape) == 1 else shape, order=order)

    def item(self, *position: Any) -> Any:
        if not position and self.size != 1:
            raise ValueError("can only convert an array of size 1 to a Python scalar")
        key = position[0] if len(position) == 1 else position or 0
        return self[key if isinstance(key, tuple) else divmod(key, self.shape[1])].item()

    def tolist(self) -> Any:
        return np.asarray(self).tolist()

    def clip(self, min: Any = None, max: Any = None, **options: Any) -> Any:
        return np.clip(self, min, max, **options)

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[np.ndarray]:
        return (self[row] for row in range(len(self)))

    def __contains__(self, value: Any) -> bool:
        return bool(np.any(self == value))

    def __bool__(self) -> bool:
        if self.size != 1:
            raise ValueError("The truth value of an array is ambiguous. Use any() or all()")
        return bool(self.item())

    def __getitem__(self, key: Any) -> Any:
        return _dispatch(indexing.getitem, operator.getitem, (self, key), {})

    def __setitem__(self, key: Any, value: Any) -> NoReturn:
        _refuse_writing()

    def __pow__(self, exponent: Any) -> Any:
        if not isinstance(exponent, int | float):
            return super().__pow__(exponent)
        # An ndarray's ** takes shortcuts, such as squaring, that numpy.power does not.
        return SparseArray(elementwise.apply(operator.pow, self._matrix, exponent))

    def _rebind(self, other: Any) -> Any:
        """Make Python treat ``x += y`` as ``x = x + y``."""
        return NotImplemented

    __iadd__ = __isub__ = __imul__ = __itruediv__ = __ifloordiv__ = __imod__ = __ipow__ = _rebind
    __iand__ = __ior__ = __ixor__ = __ilshift__ = __irshift__ = __imatmul__ = _rebind

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        if copy is False:
            raise ValueError("a SparseArray cannot become an ndarray without a copy")
        converted = self if dtype is None else self.astype(dtype, copy=False)
        return matrix_of(converted).to_dense() if isinstance(converted, SparseArray) else converted

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        written = find(inputs[0] if method == "at" else options.get("out"), SparseArray)
        if written and method == "__call__" and ufunc.nout == 1 and written[0] is inputs[0]:
            return self._update_in_place(ufunc, inputs, options)
        if written:
            _refuse_writing()
        general = ufunc if method == "__call__" else getattr(ufunc, method)
        return _dispatch(partial(call_ufunc, ufunc, method), general, inputs, options)

    def _update_in_place(
        self, ufunc: np.ufunc, inputs: Any, options: dict[str, Any]
    ) -> SparseArray:
        """Serve ``ufunc(x, out=x)``, as flox needs, without writing to the shared buffers."""
        del options["out"]
        result = None if "where" in options else ufunc(*inputs, **options)
        if not isinstance(result, SparseArray):
            _refuse_writing()
        casting = options.get("casting", "same_kind")
        self._matrix = matrix_of(result.astype(self.dtype, casting=casting, copy=False))
        return self

    def __array_function__(self, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if not find((args, kwargs), SparseArray):  # Called with like=self.
            return func(*args, **kwargs)
        if isinstance(written_argument(func, args, kwargs), SparseArray):
            _refuse_writing()
        return _dispatch(partial(call_function, func), func, args, kwargs)

    def __sizeof__(self) -> int:
        return self.nbytes

    def __reduce__(self) -> tuple[Any, ...]:
        return SparseArray, (self._matrix,)

    def __repr__(self) -> str:
        height, width = self.shape
        summary = f"<SparseArray {height:,} x {width:,} {self.dtype}, {self._describe()}>"
        return f"{summary}\n{self._corners()}" if self.size else summary

    def _repr_inline_(self, max_width: int) -> str:
        forms = (f"<sparse {self._describe()}>", f"<sparse, {self.nnz:,} stored>", "<sparse>")
        return next((form for form in forms if len(form) <= max_width), "...")

    def _describe(self) -> str:
        text = f"{self._matrix.layout.upper()}, {self.nnz:,} stored"
        if self.size:
            text += f" ({100 * self.nnz / self.size:.3g}%)"
        fill = self._matrix.fill
        if fill.is_zero:
            return text
        if fill.is_uniform:
            return f"{text}, fill {fill.table[0, 0]}"
        axes = zip(("row", "column"), fill.classes, strict=True)
        return f"{text}, fill by {' and '.join(name for name, by in axes if by is not None)}"

    def _corners(self) -> str:
        """NumPy's summary of the dense array, from the entries that it shows."""
        edge = 3
        if self.size <= 200:
            return np.array2string(np.asarray(self))
        shown = (np.r_[: edge + 1, n - edge : n] if n > 2 * edge else range(n) for n in self.shape)
        return np.array2string(np.asarray(self[np.ix_(*shown)]), threshold=0, edgeitems=edge)

    all = _method(np.all)
    any = _method(np.any)
    argmax = _method(np.argmax)
    argmin = _method(np.argmin)
    argsort = _method(np.argsort)
    conj = conjugate = _method(np.conjugate)
    copy = _method(np.copy)
    cumprod = _method(np.cumprod)
    cumsum = _method(np.cumsum)
    diagonal = _method(np.diagonal)
    dot = _method(np.dot)
    flatten = ravel = _method(np.ravel)
    max = _method(np.max)
    mean = _method(np.mean)
    min = _method(np.min)
    nonzero = _method(np.nonzero)
    prod = _method(np.prod)
    repeat = _method(np.repeat)
    round = _method(np.round)
    squeeze = _method(np.squeeze)
    std = _method(np.std)
    sum = _method(np.sum)
    swapaxes = _method(np.swapaxes)
    take = _method(np.take)
    trace = _method(np.trace)
    var = _method(np.var)


def wrap_canonical(matrix: Any) -> SparseArray:
    """Wrap a CSR or CSC matrix with sorted indices and no repeats, without a copy or a check."""
    return SparseArray(from_canonical(matrix))


def matrix_of(array: SparseArray) -> Matrix:
    """What `array` wraps. It is a function, since a method would join the public API."""
    return array._matrix


def _dispatch(sparse: Callable[..., Any], general: Any, args: Any, options: Any) -> Any:
    """Try the sparse form of a function, and else give NumPy's form dense arrays."""
    call = (args, options)
    dask = sys.modules.get("dask.array")
    if dask and find(call, dask.Array):
        # dask does not know that it may wrap us, so it leaves the operation to us.
        lazy = partial(dask.from_array, chunks=-1, asarray=False, name=False)
        args, options = replace(call, SparseArray, lazy)
        return general(*args, **options)
    if any(map(_is_wrapper, find(call, object))):
        return NotImplemented
    try:
        args, options = replace(call, SparseArray, matrix_of)
        return replace(sparse(*args, **options), Matrix, SparseArray)
    except NeedsDense:
        pass
    _check_fallback_fits(general, call)
    args, options = replace(call, SparseArray, np.asarray)
    return general(*args, **options)


def _check_fallback_fits(func: Any, call: tuple[Any, Any]) -> None:
    sparse = find(call, SparseArray)
    largest = max(sparse, key=lambda array: array.size * array.itemsize)
    check_fits_in_memory(largest.shape, largest.dtype)
    check_fits_in_memory([sum(array.size for array in sparse)], largest.dtype)
    if func is np.where or (isinstance(func, np.ufunc) and func.signature is None):
        operands = [*sparse, *find(call, np.ndarray)]
        widest = max((operand.dtype for operand in operands), key=lambda dtype: dtype.itemsize)
        check_fits_in_memory(np.broadcast_shapes(*(x.shape for x in operands)), widest)


def _is_wrapper(value: Any) -> bool:
    """Whether it wraps arrays, as a DataArray does, and so should handle the call itself."""
    override = getattr(type(value), "__array_ufunc__", None)
    return override is not None and not isinstance(value, SparseArray | np.ndarray)


def _refuse_writing() -> NoReturn:
    raise TypeError(
        "a SparseArray cannot be changed in place. Build a new one with where() or fillna(), "
        "or make it dense first with as_numpy()."
    )
