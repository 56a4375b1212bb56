"""The conditions of `--where`. They are parsed, never evaluated as code."""

from __future__ import annotations

import operator
import re
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cellxr._base.errors import UsageError
from cellxr._cli.output import nearest

MAX_VALUES_SHOWN = 12
_OPERATOR = re.compile("==|!=|<=|>=|=|<|>")
_ORDERINGS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_BOOLEANS = {"true": True, "false": False, "1": True, "0": False}
_NUMBERS = ("integer", "floating", "mixed-integer-float")


@dataclass(frozen=True)
class Condition:
    column: str
    operator: str
    value: str
    #: As it was typed.
    text: str

    @classmethod
    def parse(cls, text: str, columns: Collection[Any] = ()) -> Condition:
        """Split at the first operator, unless that is part of the name of one of `columns`."""
        splits = [
            cls(_unquoted(text[: at.start()]), at[0].replace("==", "="), text[at.end() :], text)
            for at in _OPERATOR.finditer(text)
        ]
        if not splits or not text[: text.index(splits[0].operator)].strip():
            raise ValueError(
                "write a column, an operator and a value, in quotes: 'total_counts>500'"
            )
        return next((split for split in splits if split.column in columns), splits[0])

    def __str__(self) -> str:
        return f"{self.column} {self.operator} {self.value.strip()}".rstrip()

    def holds_for(self, values: Any) -> np.ndarray:
        """A mask. A missing value is written as nothing, and is neither less nor greater."""
        column = pd.Series(values)
        if self.operator in _ORDERINGS:
            return self._in_order(column).to_numpy(bool, na_value=False)
        if _unquoted(self.value):
            is_equal = (column == self._value_like(column)).to_numpy(bool, na_value=False)
        else:
            is_equal = (column.isna() | column.isin([""])).to_numpy()
        return is_equal if self.operator == "=" else ~is_equal

    def _in_order(self, column: pd.Series) -> pd.Series:
        compare = _ORDERINGS[self.operator]
        is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
        if _kind(column) in _NUMBERS and is_categorical:
            return compare(column.astype(float), self._number())
        if _kind(column) == "string" and not (is_categorical and column.cat.ordered):
            raise UsageError("holds text, which has no order", remedy="Compare it with = or !=.")
        return compare(column, self._value_like(column))

    def _value_like(self, column: pd.Series) -> Any:
        """The value as the kind of thing that the column holds."""
        kind, text = _kind(column), _unquoted(self.value)
        if kind == "boolean":
            if text.lower() not in _BOOLEANS:
                raise UsageError(f"has no value {text!r}", remedy="Write true or false.")
            return _BOOLEANS[text.lower()]
        if kind in _NUMBERS:
            return self._number()
        if column.dtype.kind in "mM":
            with suppress(ValueError):
                return pd.array([text], column.dtype)[0]
            raise UsageError(f"{text!r} is not a time", remedy="Write it like 2024-01-31.")
        known = _distinct(column)
        # A stored label may itself have spaces or quotes at its ends.
        for spelling in (self.value, self.value.strip(), text):
            if spelling in known:
                return spelling
        raise UsageError(f"has no value {text!r}", remedy=_advice(text, known))

    def _number(self) -> int | float:
        text = _unquoted(self.value)
        for parse in (int, float):
            with suppress(ValueError):
                if not np.isnan(float(number := parse(text))):
                    return number
        remedy = "Write a number like 1500 or 0.5, or nothing for a missing value."
        raise UsageError(f"holds numbers, and {text!r} is not one", remedy=remedy)


def _unquoted(text: str) -> str:
    text = text.strip()
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] and text[0] in "\"'" else text


def _kind(column: pd.Series) -> str:
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    return pd.api.types.infer_dtype(column.cat.categories if is_categorical else column)


def _distinct(column: pd.Series) -> pd.Index:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.categories
    return pd.Index(column.dropna().unique())


def _advice(text: str, known: pd.Index) -> str:
    if close := nearest(text, known):
        return f"Did you mean {close}?"
    more = f" and {len(known) - MAX_VALUES_SHOWN:,} more" if len(known) > MAX_VALUES_SHOWN else ""
    shown = ", ".join(repr(str(value)) for value in known[:MAX_VALUES_SHOWN])
    return f"Choose from: {shown}{more}." if shown else "All its values are missing."
