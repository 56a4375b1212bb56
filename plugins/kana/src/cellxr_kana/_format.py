"""Recognising, opening and validating."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from cellxr import FormatError, Report
from cellxr.plugin import Content, Format, Source, warn

from cellxr_kana._analysis import Analysis
from cellxr_kana._container import is_container, read_container
from cellxr_kana._dataset import MissingMatrix, describe
from cellxr_kana._export import is_export, read_export
from cellxr_kana._linked import link
from cellxr_kana._rules import broken_rules, departures
from cellxr_kana._totals import check_totals


class KanaFormat(Format):
    name = "kana"
    description = "Analyses of the kana app: .kana files and parameter zips"

    def recognise(self, source: Source) -> bool:
        return is_container(source) if source.folder is None else is_export(source.folder)

    def open(
        self,
        source: Source,
        *,
        linked_files: Any = None,
        storage_options: Mapping[str, Any] | None = None,
    ) -> Content:
        analysis = _read(source)
        for fault in broken_rules(analysis):
            if fault.is_fatal:
                raise FormatError(fault.problem, file=source.label, element=fault.element)
            warn(source.label, fault.element, fault.problem, severity="error")
        return describe(link(analysis, linked_files, storage_options))

    def validate(self, source: Source, report: Report, **options: Any) -> None:
        analysis = _read(source)
        faults = list(broken_rules(analysis))
        for fault in faults:
            report.error(fault.element, fault.problem)
        for element, problem in departures(analysis):
            report.warning(element, problem)
        if any(fault.is_fatal for fault in faults):
            return
        content = self.open(source, **options)
        if isinstance(content.X, MissingMatrix):
            report.warning("X", f"was not checked: it {content.X.problem}")
            content.X = None
        _Described(content).validate(source, report)
        if report.ok and content.X is not None:
            check_totals(content, report)


class _Described(Format):
    """Hands content that is already open to the checks that every format gets."""

    def __init__(self, content: Content) -> None:
        self._content = content

    def recognise(self, source: Source) -> bool:
        return True

    def open(self, source: Source) -> Content:
        return self._content


def _read(source: Source) -> Analysis:
    if source.folder is not None:
        return read_export(source.folder)
    assert source.file is not None
    return read_container(source.file)
