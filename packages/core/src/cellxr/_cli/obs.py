"""`cellxr obs`."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

import cellxr
from cellxr._base.errors import printable
from cellxr._cli.output import counted, print_json, source_keywords
from cellxr._cli.selection import selected
from cellxr._cli.tables import TABLE_SUFFIXES, check_output, refuse_source, write_table
from cellxr._model.names import claim
from cellxr._xarray.inputs import matrix_of, source_of


def run(arguments: Namespace) -> bool:
    check_output(arguments.out, TABLE_SUFFIXES)
    with cellxr.open_dataset(arguments.source, **source_keywords(arguments)) as ds:
        refuse_source(arguments.out, ds)
        part = selected(ds, arguments.where, arguments.genes, layer=arguments.layer)
        table = _columns(part, arguments.columns)
        if arguments.genes:
            table = _with_counts(table, part, arguments.layer)
    if arguments.out or not arguments.json:
        write_table(table, arguments.out, tsv=arguments.tsv, verbatim=arguments.verbatim)
    summary = {"source": source_of(ds), "n_cells": len(table), "columns": list(table)}
    if arguments.json and arguments.out:
        print_json(summary | {"target": arguments.out})
    elif arguments.json:
        print_json(summary | {"rows": table.astype(object).to_numpy(na_value=None)})
    elif arguments.out:
        size = f"{counted(len(table), 'cell')} x {counted(table.shape[1], 'column')}"
        print(printable(f"wrote {arguments.out}: {size}"))
    return True


def _columns(ds: xr.Dataset, given: Sequence[str]) -> pd.DataFrame:
    """The cells' labels, then the columns. A column's name may itself hold a comma."""
    lists = ([text] if text in ds.variables else text.split(",") for text in given)
    names = [name if name in ds.variables else name.strip() for own in lists for name in own]
    wanted = [name for name in names if name not in ("", "cell")]
    table = ds.cellxr.obs(wanted, unique_names=True) if given else ds.cellxr.obs(unique_names=True)
    return table.reset_index()


def _with_counts(table: pd.DataFrame, ds: xr.Dataset, layer: str) -> pd.DataFrame:
    taken = set(table.columns)
    titles = [claim(str(gene), taken) for gene in ds["gene"].values]
    counts = pd.DataFrame(np.asarray(matrix_of(ds, layer).values), columns=titles)
    return pd.concat([table, counts], axis=1)
