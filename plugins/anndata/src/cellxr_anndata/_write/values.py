"""Values in memory, in the encodings that anndata has read since 0.11."""

from __future__ import annotations

import datetime
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from cellxr.plugin import Array, Output, as_array
from scipy.sparse import issparse

from cellxr_anndata._write.matrices import write_sparse
from cellxr_anndata._write.store import Store, marks

INDEX = "_index"
_MASKED_KINDS = {"b": "nullable-boolean", "i": "nullable-integer", "u": "nullable-integer"}
#: What pandas calls the objects in an array, and the type that holds them.
_INFERRED = {
    "boolean": "boolean",
    "integer": "Int64",
    "integer-na": "Int64",
    "floating": "Float64",
    "mixed-integer-float": "Float64",
}


class Encoder:
    def __init__(self, store: Store, output: Output) -> None:
        self.store, self.output = store, output

    def keys(self, path: str, names: Iterable[Any], reserved: Iterable[str] = ()) -> dict[Any, str]:
        """For each name a distinct key that the store allows."""
        fitted = {name: self.store.unfit_in_names.sub("_", str(name)) for name in names}
        taken = set(reserved)
        keys = {name: key for name, key in fitted.items() if key == name and key not in taken}
        taken.update(keys)
        for name, key in fitted.items():
            if name not in keys:
                while key in taken:
                    key += "_"
                taken.add(key)
                keys[name] = key
                if key != str(name):
                    self.output.warn(f"{path}/{name}", f"cannot have this name, and is now {key!r}")
        return {name: keys[name] for name in fitted}

    def value(self, path: str, value: Any) -> None:
        value = value() if callable(value) else value
        value = value.load() if isinstance(value, Array) else value
        if value is None or value is pd.NA:
            self.store.null(path, marks("null", "0.1.0"))
        elif isinstance(value, Mapping):
            self.store.group(path, marks("dict", "0.1.0"))
            for name, key in self.keys(path, value).items():
                self.value(f"{path}/{key}", value[name])
        elif isinstance(value, pd.DataFrame):
            self.frame(path, value.index.array, value.index.name, dict(value.items()))
        elif issparse(value) and value.ndim == 2:
            matrix = as_array(value)
            write_sparse(self.store, path, matrix, matrix.scan_axis, self.output)
        elif type(value).__module__.startswith("awkward"):
            self.awkward(path, value)
        elif (values := _plain(value)) is None or not self._holds(values):
            self._irregular(path, value)
        else:
            self._array(path, values)

    def _irregular(self, path: str, value: Any) -> None:
        if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim == 1):
            self.output.warn(path, "AnnData cannot hold this list, so its items are numbered")
            names = getattr(getattr(value, "dtype", None), "names", None)
            items = {name: value[name] for name in names} if names else dict(enumerate(value))
            self.value(path, items)
        else:
            self.output.warn(path, f"left out: AnnData cannot hold this {type(value).__name__}")

    def _holds(self, values: Any) -> bool:
        return not getattr(values.dtype, "names", None) or self.store.holds_records(values.dtype)

    def frame(self, path: str, index: Any, name: Any, columns: Mapping[Any, Any]) -> None:
        """Columns are loaded and written one at a time; the group's marks need their names."""
        labels = _plain(index)
        labels = np.array([str(label) for label in index], object) if labels is None else labels
        key, is_shared = self._index_key(path, labels, name, columns)
        kept = [name for name, column in columns.items() if self._is_column(path, name, column)]
        keys = self.keys(path, kept, [] if is_shared else [key])
        self.store.group(path, marks("dataframe") | {INDEX: key, "column-order": [*keys.values()]})
        if not is_shared:
            self._array(f"{path}/{key}", labels)
        for name, key in keys.items():
            self._array(f"{path}/{key}", _plain(_loaded(columns[name])))

    def _index_key(
        self, path: str, labels: Any, name: Any, columns: Mapping[Any, Any]
    ) -> tuple[str, bool]:
        """The child that holds the index, and whether that is also a column."""
        if not isinstance(name, str) or name == INDEX or self.store.unfit_in_names.search(name):
            return INDEX, False
        if name not in columns:
            return name, False
        column = _loaded(columns[name])
        if pd.Index(np.asarray(column, object)).equals(pd.Index(np.asarray(labels, object))):
            # An index of categories or nullable text would surprise what reads it.
            return (name, True) if isinstance(_plain(column), np.ndarray) else (INDEX, False)
        self.output.warn(path, f"the index loses its name {name!r} to a column that differs")
        return INDEX, False

    def _is_column(self, path: str, name: Any, column: Any) -> bool:
        dtype = column.dtype
        if dtype.kind in "biufc" or isinstance(dtype, pd.CategoricalDtype | pd.StringDtype):
            return True
        if dtype.kind in "mM":
            self.output.warn(f"{path}/{name}", "AnnData has no times, so they are written as text")
        elif dtype.kind == "V" or _plain(_loaded(column)) is None:
            self.output.warn(f"{path}/{name}", "left out: AnnData cannot hold values of its kind")
            return False
        return True

    def _array(self, path: str, values: Any) -> None:
        if isinstance(values, pd.Categorical):
            self.store.group(path, marks("categorical") | {"ordered": bool(values.ordered)})
            self._array(f"{path}/codes", values.codes)
            categories = _plain(values.categories.to_numpy())
            as_text = np.array([str(label) for label in values.categories], object)
            self._array(f"{path}/categories", as_text if categories is None else categories)
        elif not isinstance(values, np.ndarray):
            self._nullable(path, values)
        elif values.dtype.names:
            self.store.whole(path, values, marks("rec-array"))
        elif values.dtype.hasobject:
            kind = "string-array" if values.ndim else "string"
            self.store.whole(path, self._storable(path, values), marks(kind))
        else:
            self.store.array(path, values, marks("array" if values.ndim else "numeric-scalar"))

    def _nullable(self, path: str, values: Any) -> None:
        if isinstance(values.dtype, pd.StringDtype):
            missing = "NA" if values.dtype.na_value is pd.NA else "NaN"
            attrs = marks("nullable-string-array", "0.1.0") | {"na-value": missing}
            filled = values.to_numpy(object, na_value="")
        else:
            attrs = marks(_MASKED_KINDS[values.dtype.kind], "0.1.0")
            filled = values.to_numpy(values.dtype.numpy_dtype, na_value=0)
        self.store.group(path, attrs)
        self._array(f"{path}/values", filled)
        self._array(f"{path}/mask", np.asarray(values.isna()))

    def _storable(self, path: str, text: np.ndarray) -> np.ndarray:
        items, unfit = text.ravel().tolist(), self.store.unfit_in_text
        if unfit.search("".join(items)):
            self.output.warn(path, "characters that cannot be stored are written as U+FFFD")
            items = [unfit.sub("\ufffd", item) for item in items]
        return np.array([str(item) for item in items], object).reshape(text.shape)

    def awkward(self, path: str, array: Any) -> None:
        import awkward as ak

        form, length, buffers = ak.to_buffers(ak.to_packed(array))
        attrs = marks("awkward-array", "0.1.0") | {"form": form.to_json(), "length": int(length)}
        self.store.group(path, attrs)
        for name, buffer in buffers.items():
            self._array(f"{path}/{name}", np.asarray(buffer))


def _loaded(column: Any) -> Any:
    return column.load() if isinstance(column, Array) else column


def _plain(value: Any) -> Any:
    """A NumPy array of numbers, text or records, or a categorical or nullable array, or None."""
    if isinstance(value, pd.Series | pd.Index):
        value = value.array
    if isinstance(value, pd.api.extensions.ExtensionArray):
        return _plain_pandas(value)
    is_text = isinstance(value, list | tuple) and any(isinstance(item, str) for item in value)
    try:
        # NumPy would turn the numbers among text into text.
        values = np.asarray(value, object if is_text or isinstance(value, str) else None)
    except (ValueError, TypeError):
        return None
    match values.dtype.kind:
        case "U" | "T" | "O":
            return _plain_objects(values.astype(object, copy=False))
        case "S":
            return np.asarray(np.strings.decode(values, "utf-8", "replace"), object)
        case "M" | "m":
            return _plain_objects(np.where(np.isnat(values), None, values.astype(str)))  # type: ignore[call-overload]
        case "V":
            return values if values.dtype.names else None
    return values


def _plain_pandas(values: Any) -> Any:
    dtype = values.dtype
    if isinstance(dtype, pd.StringDtype):
        return values
    if isinstance(values, pd.Categorical | pd.arrays.IntegerArray | pd.arrays.BooleanArray):
        return values
    if isinstance(values, pd.arrays.FloatingArray):
        return values.to_numpy(dtype.numpy_dtype, na_value=np.nan)
    return _plain(np.asarray(values))


def _plain_objects(values: np.ndarray) -> Any:
    flat = values.ravel()
    if pd.api.types.infer_dtype(flat, skipna=False) in ("string", "empty"):
        return values
    missing = pd.isna(flat)
    kind = pd.api.types.infer_dtype(flat[~missing])
    if kind != "string" and all(
        isinstance(v, datetime.date | datetime.timedelta) for v in flat[~missing]
    ):
        flat, kind = np.array([str(item) for item in flat], object), "string"
    if kind == "string":
        if not missing.any():
            return flat.reshape(values.shape)
        dtype: Any = pd.StringDtype(na_value=np.nan)
    elif (dtype := _INFERRED.get(kind)) is None:
        return None
    try:
        typed = _plain_pandas(pd.array(np.where(missing, None, flat), dtype))  # type: ignore[call-overload]
    except (OverflowError, TypeError, ValueError):
        return None
    if isinstance(typed, np.ndarray) or not missing.any():
        return np.asarray(typed, getattr(typed.dtype, "numpy_dtype", None)).reshape(values.shape)
    return typed if values.ndim == 1 else None
