"""The CSV and TSV files that `cellxr obs` and `cellxr qc` write."""

from __future__ import annotations

import csv
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from cellxr._base.errors import UsageError, printable
from cellxr._source.source import Source
from cellxr._xarray.provenance import sources_of

TABLE_SUFFIXES = (".csv", ".tsv", ".csv.gz", ".tsv.gz")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def check_output(name: str | None, suffixes: tuple[str, ...]) -> None:
    if name is None:
        return
    if not name.lower().endswith(suffixes):
        raise UsageError("has no known ending", file=name, remedy=f"Use {', '.join(suffixes)}.")
    if not Path(name).parent.is_dir():
        remedy = "Create the folder."
        raise UsageError("is not in an existing local folder", file=name, remedy=remedy)


def refuse_source(name: str | None, ds: xr.Dataset) -> None:
    """Raise if the table would overwrite an input, such as `barcodes.tsv.gz`."""
    if name is None or not (path := Path(name)).exists():
        return
    for opened in sources_of(ds):
        inputs = [opened.label]
        folder = opened.source.folder or opened.source.parent
        if folder is not None and not folder.is_remote:
            names = opened.format.own_files(Source.of(folder)) or []
            inputs += [f"{folder.label}/{own}" for own in names]
        if any(Path(own).exists() and path.samefile(own) for own in inputs):
            raise UsageError("is a file of the source", file=name, remedy="Choose another name.")


def write_table(
    table: pd.DataFrame, path: str | None, *, tsv: bool = False, verbatim: bool = False
) -> None:
    """Write the columns, without the index. With no `path`, they go to standard output."""
    if not verbatim:
        table = _respelled(table, _as_text)
    if path is None and sys.stdout.isatty():
        table = _respelled(table, printable)
    elif path is None and hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(encoding="utf-8", newline="")  # as a file is written
    is_tsv = tsv or (path or "").lower().endswith((".tsv", ".tsv.gz"))
    # Before Python 3.13, a carriage return is no reason for quotes, although it ends a row.
    texts = [table.columns, *(values for _, values in table.items() if _may_hold_text(values))]
    has_return = any(
        isinstance(text, str) and "\r" in text for own in texts for text in own.unique()
    )
    quoting = csv.QUOTE_ALL if has_return else csv.QUOTE_MINIMAL
    table.to_csv(path or sys.stdout, sep="\t" if is_tsv else ",", index=False, quoting=quoting)


def _may_hold_text(values: pd.Series) -> bool:
    is_categorical = isinstance(values.dtype, pd.CategoricalDtype)
    return (values.cat.categories if is_categorical else values).dtype.kind in "OU"


def _as_text(text: str) -> str:
    """A spreadsheet would run such text as a formula; the apostrophe keeps it text."""
    return f"'{text}" if text.lstrip(" ").startswith(_FORMULA_STARTS) else text


def _respelled(table: pd.DataFrame, spell: Callable[[str], str]) -> pd.DataFrame:
    """With `spell` applied to the titles and to all text. Numbers stay as they are."""

    def if_text(value: Any) -> Any:
        return spell(value) if isinstance(value, str) else value

    columns = [
        values.map(if_text, na_action="ignore") if _may_hold_text(values) else values
        for _, values in table.items()
    ]
    return pd.concat(columns, axis=1).set_axis(list(map(if_text, table.columns)), axis=1)
