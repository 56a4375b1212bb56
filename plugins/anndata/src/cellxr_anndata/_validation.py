"""The rules that reading everything does not test, since the reader forgives their breach."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
import pandas as pd
from cellxr import CellxrError, Report
from cellxr.plugin import Group, StoredArray, concurrently

from cellxr_anndata._arrays import read_array
from cellxr_anndata._content import MAPPED_SLOTS
from cellxr_anndata._encodings import MAPPINGS, Node, child, is_marked, kind_of, path_of, version_of
from cellxr_anndata._frames import OLD_CATEGORIES, frame_keys, read_frame
from cellxr_anndata._mappings import keys_of

_ROOT_MEMBERS = {"X", "obs", "var", "uns", "raw", "raw.X", "raw.var", "raw.varm", *MAPPED_SLOTS}
#: Reading reports a tree that is larger than this.
_MAX_NODES = 200_000


def check_conventions(root: Group, report: Report) -> None:
    checker = _Checker(root, report)
    level, visited = [(root, name) for name in sorted(_ROOT_MEMBERS)], 0
    while level and (visited := visited + len(level)) <= _MAX_NODES:
        below = concurrently(lambda entry: checker.visit(*entry), level, enabled=root.is_remote)
        level = [entry for entries in below for entry in entries]
    with suppress(CellxrError):
        checker.strangers(root, _ROOT_MEMBERS, "is no part of AnnData")


class _Checker:
    def __init__(self, root: Group, report: Report) -> None:
        self._root, self._report = root, report

    def visit(self, parent: Group, key: str) -> list[tuple[Group, str]]:
        """Check one element, and give those below it."""
        # What cannot be read has been reported.
        with suppress(CellxrError):
            if (node := parent.get(key)) is not None:
                keys = self._check(node)
                return [(node, key) for key in keys] if isinstance(node, Group) else []
        return []

    def strangers(self, group: Group, expected: set[str], problem: str) -> None:
        for name in group:
            if name not in expected:
                self._report.warning(path_of(group, name), f"{problem}, and is not read")

    def _check(self, node: Node) -> list[str]:
        kind = kind_of(node)
        if is_marked(node) and version_of(node) is None:
            self._report.warning(node.name, "has no encoding-version")
        elif is_marked(self._root) and not is_marked(node):
            self._report.warning(node.name, "has no encoding-type")
        if isinstance(node, StoredArray):
            self._check_type(node, kind)
        elif kind == "categorical":
            self._check_categories(node)
        elif kind == "dataframe":
            return self._check_frame(node)
        elif kind in MAPPINGS:
            return list(keys_of(node).values())
        return []

    def _check_type(self, array: StoredArray, kind: str) -> None:
        is_text = array.dtype == object
        fits = {
            "string": is_text,
            "string-array": is_text,
            "numeric-scalar": not is_text,
            "rec-array": bool(array.dtype.names),
        }
        if not fits.get(kind, True) and 0 not in array.shape:
            self._report.error(array.name, f"has the encoding {kind!r}, but the type {array.dtype}")

    def _check_categories(self, group: Group) -> None:
        categories = pd.Index(np.ravel(read_array(child(group, "categories")).load()))
        if categories.hasnans or not categories.is_unique:
            message = "has repeated or missing categories, which anndata cannot read"
            self._report.warning(group.name, message)

    def _check_frame(self, group: Group) -> list[str]:
        keys = frame_keys(group)
        used = sorted({*keys.columns.values(), *filter(None, [keys.index])})
        if group.name.startswith(("obsm/", "varm/")):
            with self._report.checking(group.name):
                self._check_rows(group, group.name[:3])
        expected = {key.partition("/")[0] for key in used} | {OLD_CATEGORIES}
        if version_of(group) == "0.3.0":
            expected.add("columns")
        self.strangers(group, expected, "is not among the data frame's columns")
        return used

    def _check_rows(self, table: Group, axis: str) -> None:
        """A table's rows are taken to be in the order of its axis."""
        frame = self._root.get(axis)
        if not isinstance(frame, Group):
            return
        own, wanted = read_frame(table).index(), read_frame(frame).index()
        if isinstance(own, int) or isinstance(wanted, int):
            return
        if not pd.Index(own.load()).astype(str).equals(pd.Index(wanted.load()).astype(str)):
            self._report.error(table.name, f"its index differs from that of {axis}")
