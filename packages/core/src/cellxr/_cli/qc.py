"""`cellxr qc`."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import cellxr
from cellxr._base.errors import printable
from cellxr._cli.genes import gene_mask
from cellxr._cli.output import cells_by_genes, counted, print_json, print_table, source_keywords
from cellxr._cli.selection import selected
from cellxr._cli.tables import TABLE_SUFFIXES, check_output, refuse_source, write_table

PER_CELL = {
    "total_counts": "counts",
    "n_genes_by_counts": "genes detected",
    "pct_counts_mt": "% mitochondrial",
}
_QUANTILES = {"min": 0, "25%": 0.25, "median": 0.5, "75%": 0.75, "max": 1}


def run(arguments: Namespace) -> bool:
    # Before the pass over the matrix, which may take long.
    check_output(arguments.out, TABLE_SUFFIXES)
    check_output(arguments.plot, (".png", ".pdf", ".svg"))
    with cellxr.open_dataset(arguments.source, **source_keywords(arguments)) as ds:
        refuse_source(arguments.out, ds)
        refuse_source(arguments.plot, ds)
        mito = gene_mask(ds, arguments.mito, "--mito") if arguments.mito else None
        part = selected(ds, arguments.where, arguments.genes, mito=mito, layer=arguments.layer)
        metrics = part.cellxr.qc(mito, layer=arguments.layer)
    summary = {
        "source": ds.encoding["source"],
        "format": ds.encoding["format"],
        **_summary(metrics),
    }
    if arguments.out:
        columns = {name: metrics[name].values for name in ("cell", *PER_CELL)}
        write_table(pd.DataFrame(columns), arguments.out)
    if arguments.plot:
        from cellxr._cli.plot import draw

        draw(metrics, summary["source"].rpartition("/")[2], arguments.plot)
    if arguments.json:
        print_json(summary)
    else:
        _print(summary, [path for path in (arguments.out, arguments.plot) if path])
    return True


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
    size = cells_by_genes(summary["n_cells"], summary["n_genes"])
    print(printable(summary["source"]))
    print(f"{summary['format']}, {size}, {_number(float(summary['total_counts']))} counts")
    detected = counted(summary["detected_genes"], "gene")
    print(f"{detected} detected, {counted(summary['empty_cells'], 'empty cell')}\n")
    rows = [
        (title, *map(_number, summary["per_cell"][name].values()))
        for name, title in PER_CELL.items()
    ]
    print_table([("Per cell", *_QUANTILES), *rows], numbers=True)
    if written:
        print("\nwrote", printable(" and ".join(written)))
