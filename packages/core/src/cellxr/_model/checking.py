"""Validation that serves every format: read everything, and note what fails."""

from __future__ import annotations

from cellxr._array.array import Array
from cellxr._array.blocks import map_blocks
from cellxr._base.report import Report, collecting
from cellxr._model.content import Content, Contents, evaluated
from cellxr._model.elements import Elements, Unreadable, opening
from cellxr._model.unstructured import load_uns
from cellxr._source.source import Source


def check_contents(contents: Contents, source: Source, report: Report) -> None:
    groups = {"": contents} if isinstance(contents, Content) else contents
    for name, content in groups.items():
        with collecting(report), report.checking(name):
            with opening(report.source):
                elements = Elements(evaluated(content), source)
            _check(elements, report, f"{name}/" if name else "")


def _check(elements: Elements, report: Report, prefix: str) -> None:
    for dim in ("cell", "gene"):
        elements.labels(dim)
    keys = [("X", "X"), *elements.keys()]
    for key, element in zip(keys, elements.each(elements.get, keys), strict=True):
        arrays = element.values() if isinstance(element, dict) else [element]
        for array in arrays:
            if isinstance(array, Array) and not isinstance(array, Unreadable):
                with report.checking(prefix + ("X" if key[0] == "X" else "/".join(key))):
                    for _ in map_blocks(array, lambda ranks, block: None):
                        pass
    load_uns(elements)
    for name in elements.mapping("groups"):
        with report.checking(prefix + name):
            _check(elements.group(name), report, f"{prefix}{name}/")
