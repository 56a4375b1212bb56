"""`cellxr.validate`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from cellxr._base.errors import FormatError
from cellxr._base.report import Report, collecting
from cellxr._registry.catalog import Catalog
from cellxr._registry.discovery import Match
from cellxr._registry.format import check_options


def validate(
    source: Any,
    format: str | None = None,
    *,
    group: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
    **options: Any,
) -> Report:
    """Check a source against its format's rules, reading all of it in bounded memory.

    Faults in the data become findings. A source that cannot be reached raises.

    Args:
        source: A path, URL or open binary file.
        format: Its format, if it should not be recognised.
        group: In a folder or archive, check only the file or store that holds this dataset.
        storage_options: Passed to fsspec.
        **options: The format's own keywords.
    """
    report = Report("", format)
    with collecting(report):
        try:
            catalog = Catalog.of(source, format, storage_options, options)
            chosen = catalog.choose(group)[0].label if group else None
        except FormatError as error:
            report.source = error.file or ""
            with report.checking(""):
                raise
            return report
    report.source = catalog.label
    report.format = ", ".join(sorted({found.format.name for found in catalog.found}))
    for found, name in catalog.names.items():
        if chosen in (None, found.source.label):
            for finding in _check(found, catalog.options_for(found)).findings:
                element = "/".join(filter(None, (name, finding.element)))
                record = report.error if finding.severity == "error" else report.warning
                record(element, finding.message)
    for path, failure in ({} if group else catalog.failures).items():
        record = report.error if isinstance(failure, FormatError) else report.warning
        record(path, failure.problem)
    return report


def _check(found: Match, options: Mapping[str, Any]) -> Report:
    check_options(found.format, options)
    report = Report(found.source.label, found.format.name)
    with collecting(report), report.checking(""):
        found.format.validate(found.source, report, **options)
    return report
