"""`cellxr info`."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

import pandas as pd
import xarray as xr

from cellxr._array.categories import DeferredCategories
from cellxr._base.errors import printable
from cellxr._base.report import skipping
from cellxr._cli.output import (
    cells_by_genes,
    counted,
    plain,
    print_json,
    print_table,
    shortened,
    storage_options,
)
from cellxr._registry.catalog import Catalog, GroupError
from cellxr._registry.handle import DatasetHandle
from cellxr._xarray.dataset import Presentation, build_dataset
from cellxr._xarray.lazy import tree_of

MAX_LISTED = 40
_SECTIONS = {
    "Matrices": ("X", "layers"),
    "Per cell": ("obs", "obsm"),
    "Per gene": ("var", "varm"),
    "Graphs": ("obsp", "varp"),
}


def run(arguments: Namespace) -> bool:
    options = dict(arguments.option)
    presentation = Presentation(gene_index=options.pop("gene_index", None))
    catalog = Catalog.of(arguments.source, arguments.format, storage_options(arguments), options)
    try:
        handle, _ = catalog.choose(arguments.group)
    except GroupError:
        if arguments.group:
            raise
        summary = _overview(catalog)
    else:
        summary = _summary(handle, build_dataset(handle, presentation), arguments.json)
        if not arguments.group and len(catalog.found) > 1:
            summary["datasets"] = _overview(catalog)["datasets"]
    (print_json if arguments.json else _print)(summary)
    return True


def _overview(catalog: Catalog) -> dict[str, Any]:
    """Listing the groups opens each dataset, so its shape costs nothing more."""
    handles, datasets = catalog.datasets(), {}
    for name, handle in handles.items():
        shape = None
        with skipping(catalog.label, name):
            shape = [handle.elements.length(dim) for dim in ("cell", "gene")]
        datasets[name] = {"format": handle.opened.format.name, "shape": shape}
    return {
        "source": catalog.label,
        "format": ", ".join(sorted({found.format.name for found in catalog.found})),
        "groups": list(handles),
        "datasets": datasets,
    }


def _summary(handle: DatasetHandle, ds: xr.Dataset, is_complete: bool) -> dict[str, Any]:
    shape = [ds.sizes["cell"], ds.sizes["gene"]]
    return {
        "source": handle.label,
        "format": ds.encoding["format"],
        "shape": shape,
        "n_cells": shape[0],
        "n_genes": shape[1],
        "first_cells": ds.variables["cell"][:3].values,
        "first_genes": ds.variables["gene"][:3].values,
        "variables": {name: _variable(ds.variables[name], is_complete) for name in ds.data_vars},
        "attrs": ds.attrs,
        "uns": list(handle.elements.mapping("uns")),
        "groups": list(handle.children()),
    }


def _variable(variable: xr.Variable, is_complete: bool) -> dict[str, Any]:
    """Describe a variable. A long list of categories is read only if `is_complete`."""
    dtype, slot = variable.dtype, variable.encoding["slot"]
    is_text = dtype.name == "object" and "awkward_form" not in variable.encoding
    described = {
        "slot": {"cell": "obs", "gene": "var"}[str(variable.dims[0])] if slot == "index" else slot,
        "dims": variable.dims,
        "shape": variable.shape,
        "dtype": "text" if is_text else dtype.name,
    }
    is_unread = isinstance(dtype, DeferredCategories) and not is_complete
    if isinstance(dtype, pd.CategoricalDtype) and not is_unread:
        described["n_categories"] = len(dtype.categories)
        described["first_categories"] = dtype.categories[:10].tolist()
    if "layout" in variable.encoding and (tree := tree_of(variable)) is not None:
        described["layout"] = variable.encoding["layout"]
        described["stored_entries"] = tree.stored_entries
    return described


def _print(summary: dict[str, Any]) -> None:
    print(printable(summary["source"]))
    if "shape" not in summary:
        print(f"{summary['format']}, {counted(len(summary['groups']), 'dataset')}")
    else:
        print(f"{summary['format']}, {cells_by_genes(*summary['shape'])}\n")
        print_table(
            [
                (f"{axis.title()}", _some(summary[f"first_{axis}"], summary[f"n_{axis}"]))
                for axis in ("cells", "genes")
            ]
        )
        for title, slots in _SECTIONS.items():
            variables = summary["variables"].items()
            _section(
                title,
                [
                    (shortened(name), v["dtype"], _detail(v))
                    for name, v in variables
                    if v["slot"] in slots
                ],
            )
        attrs = summary["attrs"].items()
        _section(
            "Attributes",
            [(name, shortened(" ".join(str(plain(value)).split()))) for name, value in attrs],
        )
        _section(
            "Unstructured",
            [(_some(summary["uns"][:12], len(summary["uns"]), 96),)] if summary["uns"] else [],
        )
    datasets = summary.get("datasets", {})
    rows = [
        (name, *_format_and_size(datasets.get(name)))
        for name in dict.fromkeys([*summary["groups"], *datasets])
    ]
    _section("Groups (--group)", rows)


def _format_and_size(dataset: dict[str, Any] | None) -> tuple[str, ...]:
    if dataset is None:
        return ()
    return dataset["format"], cells_by_genes(*dataset["shape"]) if dataset["shape"] else "damaged"


def _section(title: str, rows: list[Any]) -> None:
    if rows:
        print(f"\n{title}")
        print_table(rows[:MAX_LISTED], indent="  ")
        if len(rows) > MAX_LISTED:
            print(f"  and {len(rows) - MAX_LISTED:,} more (--json lists all)")


def _some(first: Any, total: int, width: int = 72) -> str:
    return shortened(", ".join([*map(str, first), *["..."] * (total > len(first))]), width)


def _detail(variable: dict[str, Any]) -> str:
    if "n_categories" in variable:
        count = variable["n_categories"]
        return f"{count:,}: {_some(variable['first_categories'], count, 50)}"
    if variable["dtype"] == "category":
        return "many (--json counts them)"
    if variable.get("layout") in ("csr", "csc"):
        text, entries = f"sparse ({variable['layout'].upper()})", variable["stored_entries"]
        rows, columns = variable["shape"]
        return (
            f"{text}, {entries:,} entries ({entries / (rows * columns):.1%})"
            if entries and rows * columns
            else text
        )
    if variable["slot"] in ("obsm", "varm") and len(variable["shape"]) > 1:
        return " x ".join(f"{length:,}" for length in variable["shape"])
    return variable.get("layout", "")
