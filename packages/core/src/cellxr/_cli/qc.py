"""`cellxr qc`."""

from __future__ import annotations

import os
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import cellxr
from cellxr._base.errors import UsageError, printable
from cellxr._cli.output import counted, print_json, print_table, source_keywords

PER_CELL = {
    "total_counts": "counts",
    "n_genes_by_counts": "genes detected",
    "pct_counts_mt": "% mitochondrial",
}
_QUANTILES = {"min": 0, "25%": 0.25, "median": 0.5, "75%": 0.75, "max": 1}
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def run(arguments: Namespace) -> bool:
    # Before the pass over the matrix, which may take long.
    _check_output(arguments.out, arguments.source, (".csv", ".tsv", ".csv.gz", ".tsv.gz"))
    _check_output(arguments.plot, arguments.source, (".png", ".pdf", ".svg"))
    with cellxr.open_dataset(arguments.source, **source_keywords(arguments)) as ds:
        metrics = ds.cellxr.qc(layer=arguments.layer)
    summary = {
        "source": ds.encoding["source"],
        "format": ds.encoding["format"],
        **_summary(metrics),
    }
    if arguments.out:
        _write_table(metrics, arguments.out)
    if arguments.plot:
        from cellxr._cli.plot import draw

        draw(metrics, summary["source"].rpartition("/")[2], arguments.plot)
    if arguments.json:
        print_json(summary)
    else:
        _print(summary, [path for path in (arguments.out, arguments.plot) if path])
    return True


def _check_output(name: str | None, source: str, suffixes: tuple[str, ...]) -> None:
    if name is None:
        return
    path = Path(name)
    if not name.lower().endswith(suffixes):
        raise UsageError("has no known ending", file=name, remedy=f"Use {', '.join(suffixes)}.")
    if not path.parent.is_dir():
        raise UsageError(
            "is not in an existing local folder", file=name, remedy="Create the folder."
        )
    if path.exists() and os.path.exists(source) and path.samefile(source):  # noqa: PTH110
        raise UsageError("is the source", file=name, remedy="Choose another name.")


def _summary(metrics: xr.Dataset) -> dict[str, Any]:
    return {
        "n_cells": metrics.sizes["cell"],
        "n_genes": metrics.sizes["gene"],
        "total_counts": metrics["total_counts"].values.sum(),
        "empty_cells": int((metrics["n_genes_by_counts"].values == 0).sum()),
        "detected_genes": int((metrics["n_cells_by_counts"].values > 0).sum()),
        "per_cell": {name: _quantiles(metrics[name].values) for name in PER_CELL},
    }


def _quantiles(values: np.ndarray) -> dict[str, float | None]:
    values = values[np.isfinite(values)]
    return {
        name: float(np.quantile(values, q)) if len(values) else None
        for name, q in _QUANTILES.items()
    }


def _number(value: float | None) -> str:
    if value is None:
        return "-"
    return f"{value:,.0f}" if abs(value) >= 100 or value == round(value, 0) else f"{value:.1f}"


def _print(summary: dict[str, Any], written: list[str]) -> None:
    cells, genes = counted(summary["n_cells"], "cell"), counted(summary["n_genes"], "gene")
    print(printable(summary["source"]))
    print(
        f"{summary['format']}, {cells} x {genes}, {_number(float(summary['total_counts']))} counts"
    )
    detected = counted(summary["detected_genes"], "gene")
    print(f"{detected} detected, {counted(summary['empty_cells'], 'empty cell')}\n")
    rows = [
        (title, *map(_number, summary["per_cell"][name].values()))
        for name, title in PER_CELL.items()
    ]
    print_table([("Per cell", *_QUANTILES), *rows], numbers=True)
    if written:
        print("\nwrote", printable(" and ".join(written)))


def _write_table(metrics: xr.Dataset, path: str) -> None:
    # A spreadsheet would run such a label as a formula; the apostrophe keeps it text.
    labels = [
        f"'{label}" if label.lstrip(" ").startswith(_FORMULA_STARTS) else label
        for label in metrics["cell"].values
    ]
    table = pd.DataFrame({"cell": labels, **{name: metrics[name].values for name in PER_CELL}})
    table.to_csv(path, sep="\t" if ".tsv" in path.lower()[-7:] else ",", index=False)
