"""`numpy.einsum`, which `xarray.dot` calls, as a chain of sums, scalings and matrix products."""

from __future__ import annotations

from string import ascii_letters
from typing import Any

import numpy as np

from cellxr._sparse import elementwise
from cellxr._sparse.matrix import Matrix, NeedsDense
from cellxr._sparse.products import as_operand, contract, sum_in_own_dtype

# An operand, and a letter for each of its axes.
Term = tuple[Any, str]


def einsum(subscripts: Any, *operands: Any, dtype: Any = None, optimize: Any = False) -> Any:
    if not isinstance(subscripts, str):
        raise NeedsDense
    arrays = [as_operand(operand) for operand in operands]
    inputs, output = _parse(subscripts, arrays)
    common = np.result_type(*(array.dtype for array in arrays))
    if dtype is not None and not np.can_cast(common, dtype):
        raise NeedsDense
    arrays = [_cast(array, common if dtype is None else dtype) for array in arrays]
    terms = sorted(zip(arrays, inputs, strict=True), key=lambda term: not _is_sparse(term))
    term = terms.pop(0)
    while terms:
        other = terms.pop(0)
        needed = output + "".join(labels for _, labels in terms)
        # Summing first is cheaper, but would hide the NaN of 0 * inf.
        summable = (set(term[1]) ^ set(other[1])) - set(needed)
        if summable and _is_finite(term[0]) and _is_finite(other[0]):
            term, other = (
                _sum_unneeded(term, needed + other[1]),
                _sum_unneeded(other, needed + term[1]),
            )
        term = _multiply(term, other, needed)
    result, labels = _sum_unneeded(term, output)
    if labels == output:
        return result
    if isinstance(result, Matrix):
        return result.transpose()
    return result.transpose([labels.index(label) for label in output])


def _parse(subscripts: str, arrays: list[Any]) -> tuple[list[str], str]:
    """Expand the ellipses. Unusual or invalid subscripts are left to NumPy."""
    left, arrow, output = subscripts.replace(" ", "").partition("->")
    inputs = left.split(",")
    if len(inputs) != len(arrays):
        raise NeedsDense
    spare = "".join(letter for letter in ascii_letters if letter not in subscripts)
    hidden = [
        max(array.ndim - len(labels) + 3, 0) if "..." in labels else 0
        for array, labels in zip(arrays, inputs, strict=True)
    ]
    if not arrow:
        output = "..." + "".join(sorted(x for x in ascii_letters if left.count(x) == 1))
    if max(hidden) and "..." not in output:
        raise NeedsDense
    inputs = [x.replace("...", spare[:n][::-1]) for x, n in zip(inputs, hidden, strict=True)]
    output = output.replace("...", spare[: max(hidden)][::-1])
    lengths: dict[str, int] = {}
    for array, labels in zip(arrays, inputs, strict=True):
        if not len(set(labels) & set(ascii_letters)) == len(labels) == array.ndim:
            raise NeedsDense
        for label, length in zip(labels, array.shape, strict=True):
            if lengths.setdefault(label, length) != length:
                raise NeedsDense
    if len(set(output) & set(lengths)) != len(output):
        raise NeedsDense
    return inputs, output


def _multiply(first: Term, second: Term, needed: str) -> Term:
    """The product, which may keep labels that are not needed."""
    if not _is_sparse(first):
        first, second = second, first
    (a, a_labels), (b, b_labels) = first, second
    if not isinstance(a, Matrix):
        kept = "".join(label for label in dict.fromkeys(a_labels + b_labels) if label in needed)
        return np.einsum(f"{a_labels},{b_labels}->{kept}", a, b), kept
    shared = [label for label in a_labels if label in b_labels]
    if len(shared) == 1 and shared[0] not in needed:
        product = contract(a, b, a_labels.index(shared[0]), b_labels.index(shared[0]))
        return product, (a_labels + b_labels).replace(shared[0], "")
    if len(shared) < len(b_labels):
        raise NeedsDense
    if b_labels == a_labels[::-1]:
        b = b.transpose()
    elif b_labels == a_labels[0]:
        b = b[:, None]
    return elementwise.apply(np.multiply, a, b), a_labels


def _sum_unneeded(term: Term, needed: str) -> Term:
    operand, labels = term
    axes = tuple(axis for axis, label in enumerate(labels) if label not in needed)
    if not axes:
        return term
    return sum_in_own_dtype(operand, axes), "".join(label for label in labels if label in needed)


def _cast(array: Any, dtype: Any) -> Any:
    if isinstance(array, Matrix):
        return elementwise.astype(array, dtype, copy=False)
    return array.astype(dtype, copy=False)


def _is_finite(array: Any) -> bool:
    parts = (array.values, array.fill.table) if isinstance(array, Matrix) else (array,)
    return all(np.isfinite(part).all() for part in parts)


def _is_sparse(term: Term) -> bool:
    return isinstance(term[0], Matrix)
