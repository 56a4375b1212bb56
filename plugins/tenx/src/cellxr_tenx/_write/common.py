"""What both formats hold: one matrix, barcodes, and an id, a name and a type for each feature."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

from cellxr import CellxrError
from cellxr.plugin import Array, Content, Output

NAMES_SHOWN = 8
GENE_EXPRESSION = "Gene Expression"
_ID_COLUMNS = ("gene_id", "gene_ids", "ensembl_id", "feature_id", "Accession")
_SYMBOL_COLUMNS = ("gene_symbol", "gene_symbols", "feature_name", "gene_name")
_TYPE_COLUMNS = ("feature_type", "feature_types")
_TENX_TYPE = re.compile(r".* (Expression|Capture)|Peaks|Custom")
_SLOTS = ("obs", "var", "layers", "obsm", "varm", "obsp", "varp", "uns", "groups")
#: These only say how the source was stored, so dropping them needs no warning.
_ABOUT_THE_SOURCE = frozenset({"orientation", "filetype", "version", "format_version"})


class UnfitError(CellxrError, ValueError):
    """The dataset is sound, but the format cannot hold it."""


class Features(NamedTuple):
    ids: list[str]
    names: list[str]
    types: list[str]
    #: The per-gene columns whose values these are.
    held: set[str]


def matrix_of(content: Content, writer: str) -> Array:
    if content.X is None or content.X.dtype.kind not in "biuf":
        found = "there is none" if content.X is None else f"its type is {content.X.dtype}"
        remedy = "Write .h5ad or .zarr, or assign the counts to X."
        raise UnfitError(f"{writer} needs real numbers, but {found}", element="X", remedy=remedy)
    return content.X


def as_text(values: Iterable[Any]) -> list[str]:
    """A missing value is empty."""
    import pandas as pd

    return [v if isinstance(v, str) else "" if pd.isna(v) else str(v) for v in values]


def features_of(content: Content) -> Features:
    """The labels are always kept: as the names, or as the ids where a column has the names."""
    columns = {
        name: as_text(content.var[name].load())
        for name in (*_ID_COLUMNS, *_SYMBOL_COLUMNS, *_TYPE_COLUMNS)
        if name in content.var
    }

    def first(names: tuple[str, ...], default: list[str]) -> list[str]:
        column = next((columns[name] for name in names if name in columns), default)
        return [own or other for own, other in zip(column, default, strict=True)]

    labels = as_text(content.genes)
    ids = first(_ID_COLUMNS, labels)
    names = first(_SYMBOL_COLUMNS, labels) if ids == labels else labels
    # CELLxGENE's feature_type is a biotype, and scanpy would drop every gene that had one.
    tenx = tuple(n for n in _TYPE_COLUMNS if any(map(_TENX_TYPE.fullmatch, {*columns.get(n, ())})))
    types = first(tenx, [GENE_EXPRESSION] * len(labels))
    held = {
        name
        for name, column in columns.items()
        for written in (ids, names, types)
        if all(own in ("", other) for own, other in zip(column, written, strict=True))
    }
    return Features(ids, names, types, held)


def report_losses(content: Content, output: Output, writer: str, held: Collection[str]) -> None:
    for slot in _SLOTS:
        elements = getattr(content, slot)
        no_loss = {"var": held, "uns": _ABOUT_THE_SOURCE}.get(slot, ())
        names = [str(n) for n in (elements() if callable(elements) else elements)]
        if names := [name for name in names if name not in no_loss]:
            more = f" and {len(names) - NAMES_SHOWN} more" if len(names) > NAMES_SHOWN else ""
            output.warn(slot, f"{writer} cannot hold {', '.join(names[:NAMES_SHOWN])}{more}")
