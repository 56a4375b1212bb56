"""The `hca-zarr` format."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from cellxr import FormatError, Report
from cellxr.plugin import Content, Folder, Format, Source

from cellxr_hca._finding import find_stores


class HcaZarrFormat(Format):
    name = "hca-zarr"
    description = "Human Cell Atlas Zarr (Optimus, Smart-seq2, matrix service)"

    def recognise(self, source: Source) -> bool:
        return bool(find_stores(source))

    def open(self, source: Source) -> dict[str, Callable[[], Content]]:
        return {name: partial(_content, folder) for name, folder in _stores(source).items()}

    def validate(self, source: Source, report: Report, **options: Any) -> None:
        stores = _stores(source)
        for name, folder in stores.items():
            own = Report(folder.label)
            super().validate(Source.of(folder), own)
            if own.ok:
                _check_meaning(folder, own)
            for finding in own.findings:
                element = f"{name}/{finding.element}" if len(stores) > 1 else finding.element
                add = report.error if finding.severity == "error" else report.warning
                add(element, finding.message)


def _stores(source: Source) -> dict[str, Folder]:
    if stores := find_stores(source):
        return stores
    remedy = "Give a store's folder, its .zattrs file, or a folder or archive that holds stores."
    raise FormatError("is not an HCA Zarr store", file=source.label, remedy=remedy)


def _content(folder: Folder) -> Content:
    # Imported here, since opening any other format should not load the Zarr reader.
    from cellxr_hca._content import describe
    from cellxr_hca._store import open_store

    return describe(open_store(folder))


def _check_meaning(folder: Folder, report: Report) -> None:
    """What reading every array does not show."""
    from cellxr_hca._defects import report_copied_counts, report_missing_flags
    from cellxr_hca._rules import check_rules
    from cellxr_hca._store import open_store
    from cellxr_hca._tables import apart, read_fields

    store = open_store(folder)
    check_rules(store, report)
    report_copied_counts(store, report)
    report_missing_flags(apart(read_fields(store, "cell", store.expression.shape[0])), report)
