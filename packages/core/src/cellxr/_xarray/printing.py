"""xarray leaves the printing of a categorical to pandas, which does not escape its labels."""

from __future__ import annotations

from typing import Any

import pandas as pd

from cellxr._base.errors import printable


class _Escaping(pd.Categorical):
    def __repr__(self) -> str:
        return printable(super().__repr__(), keep="\n")

    def copy(self, order: Any = "C") -> pd.Categorical:
        """A data frame takes a copy, and anndata cannot write a subclass."""
        return pd.Categorical.from_codes(self.codes.copy(), dtype=self.dtype, validate=False)


def safe_to_print(values: Any) -> Any:
    """The same values. They change their class only if a category has a control character."""
    if type(values) is not pd.Categorical or values.categories.dtype.kind != "O":
        return values
    text = "".join(map(str, values.categories.tolist()))
    if printable(text, keep="\t\r\n") == text:  # pandas escapes these three
        return values
    return _Escaping.from_codes(values.codes, dtype=values.dtype, validate=False)
