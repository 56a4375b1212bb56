"""`cellxr convert` and `cellxr concat`."""

from __future__ import annotations

import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import asdict
from typing import Any

import xarray as xr

import cellxr
from cellxr._base.errors import printable, redact
from cellxr._base.report import Finding
from cellxr._cli.output import cells_by_genes, nested, print_json, source_keywords, storage_options
from cellxr._cli.selection import selected
from cellxr._write.convert import Conversion, open_and_write


def run(arguments: Namespace) -> bool:
    keywords = {"cache": False, **source_keywords(arguments)}
    report = _write(lambda: cellxr.open_dataset(arguments.source, **keywords), arguments)
    _print(report, arguments, {"source": redact(arguments.source)})
    return True


def concat(arguments: Namespace) -> bool:
    sources, keywords = arguments.sources, source_keywords(arguments)
    # The warnings of the join are shown at once, and listed in the report too.
    with warnings.catch_warnings(record=True) as caught:
        joined = cellxr.concat(
            sources[0] if len(sources) == 1 else sources,
            join=arguments.join,
            label=arguments.label,
            **keywords,
        )
    for warning in caught:
        warnings.warn(warning.message, stacklevel=1)
    report = _write(lambda: joined, arguments)
    report.findings[:0] = [Finding("warning", "", str(warning.message)) for warning in caught]
    samples = joined[arguments.label].dtype.categories.tolist()
    _print(report, arguments, {"sources": list(map(redact, sources)), "samples": samples})
    return True


def _write(
    open_source: Callable[[], AbstractContextManager[xr.Dataset]], arguments: Namespace
) -> Conversion:
    @contextmanager
    def open_selection() -> Iterator[xr.Dataset]:
        with open_source() as ds:
            yield selected(ds, arguments.where, arguments.genes)

    return open_and_write(
        open_selection,
        arguments.target,
        to=arguments.to,
        layout=arguments.layout,
        compression=arguments.compression or "auto",
        overwrite=arguments.overwrite,
        storage_options=storage_options(arguments),
        target_options=nested(arguments.target_option) or None,
    )


def _print(report: Conversion, arguments: Namespace, about_source: dict[str, Any]) -> None:
    cells, genes = report.shape
    if arguments.json:
        written = {"target": report.source, "format": report.format}
        findings = {"findings": [asdict(finding) for finding in report.findings]}
        print_json(about_source | written | {"n_cells": cells, "n_genes": genes} | findings)
    else:
        print(printable(f"wrote {report.source} ({report.format}): {cells_by_genes(cells, genes)}"))
