"""Printing a dataset must read no matrix, and must escape the labels of a categorical."""

from __future__ import annotations

import sys
import weakref
from collections.abc import Iterator
from typing import Any

import pandas as pd

from cellxr._base.errors import printable

_LIBRARIES = ("cellxr.", "xarray.", "pandas.", "numpy.")
#: By the `id` of each living index of categories, since an index has no hash.
_needs_escaping: dict[int, bool] = {}


def library_callers() -> Iterator[tuple[str, str]]:
    """The module and function of each running call, from the innermost out to the user's code.

    It is for the few places where xarray needs a different answer from us, and has no hook.
    """
    frame: Any = sys._getframe(1)
    while frame and (module := frame.f_globals.get("__name__", "")).startswith(_LIBRARIES):
        yield module, frame.f_code.co_name
        frame = frame.f_back


def is_called_from(module: str) -> bool:
    """Whether the running call comes from this module of xarray, through library code only."""
    return any(name.startswith(module) for name, _ in library_callers())


def is_printing() -> bool:
    return is_called_from("xarray.core.formatting")


class _Escaping(pd.Categorical):
    """xarray leaves the printing of a categorical to pandas, which does not escape its labels."""

    def __repr__(self) -> str:
        return printable(super().__repr__(), keep="\n")

    def copy(self, order: Any = "C") -> pd.Categorical:
        """A data frame takes a copy, and anndata cannot write a subclass."""
        return pd.Categorical.from_codes(self.codes.copy(), dtype=self.dtype, validate=False)


def safe_to_print(values: Any) -> Any:
    """The same values. They change their class only if a category has a control character."""
    if type(values) is not pd.Categorical or values.categories.dtype.kind != "O":
        return values
    if not _has_controls(values.categories):
        return values
    return _Escaping.from_codes(values.codes, dtype=values.dtype, validate=False)


def _has_controls(categories: pd.Index) -> bool:
    """Asked at every use of a column, whose slices share its categories, so the answer is kept."""
    if (key := id(categories)) not in _needs_escaping:
        text = "".join(map(str, categories.tolist()))
        _needs_escaping[key] = printable(text, keep="\t\r\n") != text  # pandas escapes these three
        weakref.finalize(categories, _needs_escaping.pop, key, None)
    return _needs_escaping[key]
