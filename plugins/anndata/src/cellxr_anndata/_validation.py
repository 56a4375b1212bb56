"""The specification's rules that the reader does not enforce, for `validate`."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
import pandas as pd
from cellxr import CellxrError, Report
from cellxr.plugin import Group, StoredArray, concurrently

from cellxr_anndata._arrays import read_array
from cellxr_anndata._content import MAPPED_SLOTS, describe
from cellxr_anndata._encodings import (
    MAPPINGS,
    SCALARS,
    Node,
    child,
    is_marked,
    kind_of,
    path_of,
    texts,
    version_of,
)
from cellxr_anndata._frames import OLD_CATEGORIES, frame_keys, read_frame
from cellxr_anndata._mappings import keys_of
from cellxr_anndata._mudata import MAX_NESTING, Link, is_mudata, modality_names

_SHARED_MEMBERS = {"obs", "var", "uns", "obsm", "varm", "obsp", "varp"}
_OLD_RAW_MEMBERS = {"raw.X", "raw.var", "raw.varm", "raw.cat"}
_ROOT_MEMBERS = {"X", "raw", *_SHARED_MEMBERS, *MAPPED_SLOTS, *_OLD_RAW_MEMBERS}
#: Reading reports a tree that is larger than this.
_MAX_NODES = 200_000


def check_conventions(root: Group, report: Report) -> None:
    _check_tree(root, report, _ROOT_MEMBERS, set(), "AnnData")


def check_mudata(root: Group, report: Report, depth: int = 0) -> None:
    _check_tree(root, report, _SHARED_MEMBERS, {"mod", "obsmap", "varmap"}, "MuData")
    for name in modality_names(root):
        with report.checking(path_of(root, f"mod/{name}")):
            modality = root.group(f"mod/{name}")
            if not is_mudata(modality):
                check_conventions(modality, report)
                _check_maps(root, name, report)
            elif depth < MAX_NESTING:
                check_mudata(modality, report, depth + 1)


def _check_maps(root: Group, name: str, report: Report) -> None:
    content = describe(root.group(f"mod/{name}"))
    for axis, labels in (("obs", content.cells), ("var", content.genes)):
        if (stored := root.get(f"{axis}map/{name}")) is not None:
            with report.checking(stored.name):
                if not Link(root, axis, name, labels).has_same_labels():
                    report.error(stored.name, f"joins rows of {axis} whose labels differ")


def _check_tree(
    root: Group, report: Report, members: set[str], others: set[str], what: str
) -> None:
    """Check the `members` of the root and all below them. `others` may be there too."""
    checker = _Checker(root, report)
    level, visited = [(root, name) for name in sorted(members)], 0
    while level and (visited := visited + len(level)) <= _MAX_NODES:
        below = concurrently(lambda entry: checker.visit(*entry), level, enabled=root.is_remote)
        level = [entry for entries in below for entry in entries]
    with suppress(CellxrError):
        checker.check_marks(root)
        checker.unexpected_members(root, members | others, f"is no part of {what}")


class _Checker:
    """A rule that a known writer breaks gives a warning, not an error."""

    def __init__(self, root: Group, report: Report) -> None:
        self._root, self._report = root, report
        #: Before anndata 0.8 few elements were marked, so one warning at the root stands for all.
        self._is_current = is_marked(root)
        with suppress(CellxrError):
            obs = root.get("obs")
            if obs is not None and version_of(obs) is not None:
                self._is_current = version_of(obs) != "0.1.0"

    def visit(self, parent: Group, key: str) -> list[tuple[Group, str]]:
        """Check one element, and give those below it."""
        # What cannot be read has been reported.
        with suppress(CellxrError):
            if (node := parent.get(key)) is not None:
                keys = self._check(node)
                return [(node, key) for key in keys] if isinstance(node, Group) else []
        return []

    def unexpected_members(self, group: Group, expected: set[str], problem: str) -> None:
        for name in group:
            if name not in expected:
                self._report.warning(path_of(group, name), f"{problem}, and is not read")

    def check_marks(self, node: Node) -> None:
        if is_marked(node):
            if version_of(node) is None:
                self._report.warning(node.name, "has no encoding-version")
        elif self._is_current:
            self._report.warning(node.name, "has no encoding-type")
        elif node is self._root:
            self._report.warning(node.name, "has no encoding-type, as was usual before anndata 0.8")

    def _check(self, node: Node) -> list[str]:
        kind = kind_of(node)
        self.check_marks(node)
        if isinstance(node, StoredArray):
            self._check_array(node, kind)
        elif kind in ("csr_matrix", "csc_matrix"):
            self._check_sparse(node)
        elif kind == "categorical":
            self._check_categorical(node)
            return ["categories", "codes"]
        elif kind.startswith("nullable-"):
            self._check_booleans(node, ["mask", *["values"] * (kind == "nullable-boolean")])
            return ["mask", "values"]
        elif kind == "dataframe":
            return self._check_frame(node)
        elif kind in MAPPINGS:
            return list(keys_of(node).values())
        return []

    def _check_array(self, array: StoredArray, kind: str) -> None:
        is_text = array.dtype == object
        fits = {
            "string": is_text,
            "string-array": is_text,
            "numeric-scalar": not is_text,
            "rec-array": bool(array.dtype.names),
        }
        if 0 in array.shape:
            return
        if not fits.get(kind, True):
            self._report.error(array.name, f"has the encoding {kind!r}, but the type {array.dtype}")
        elif kind == "array" and is_text and is_marked(array):
            self._report.warning(array.name, "holds text, so its encoding should be 'string-array'")
        elif kind in SCALARS and array.shape == (1,):
            self._report.warning(array.name, "is a scalar, so it should have no dimension")

    def _check_sparse(self, group: Group) -> None:
        for name in ("indices", "indptr"):
            if (part := group.array(name)).dtype.kind == "f" and part.shape != (0,):
                self._report.warning(part.name, f"should be integers, but is {part.dtype}")
        if self._is_current and "shape" not in group.attrs:
            self._report.warning(group.name, "lacks the attribute shape")
        elif np.asarray(group.attrs.get("shape", 0)).dtype.kind == "f":
            self._report.warning(group.name, "its attribute shape should be integers")
        self.unexpected_members(
            group, {"data", "indices", "indptr"}, "is no part of a sparse matrix"
        )

    def _check_categorical(self, group: Group) -> None:
        if (flag := group.attrs.get("ordered")) is None:
            record = self._report.warning if "ordered" in group else self._report.error
            record(group.name, "lacks the attribute ordered")
        elif np.ravel(flag).tolist() not in ([False], [True]):
            self._report.warning(group.name, f"its attribute ordered is {flag!r}, not a boolean")
        categories = pd.Index(np.ravel(read_array(child(group, "categories")).load()))
        if categories.hasnans or not categories.is_unique:
            message = "has repeated or missing categories, which anndata cannot read"
            self._report.warning(group.name, message)

    def _check_booleans(self, group: Group, names: list[str]) -> None:
        for array in map(group.array, names):
            if array.dtype != bool and array.shape != (0,):
                self._report.warning(array.name, f"should be boolean, but is {array.dtype}")

    def _check_frame_attributes(self, group: Group, has_columns: bool) -> None:
        if "_index" not in group.attrs:
            self._report.error(group.name, "lacks the attribute _index")
        if "column-order" not in group.attrs:
            # R cannot write an empty attribute.
            record = self._report.error if has_columns else self._report.warning
            record(group.name, "lacks the attribute column-order")
        names = pd.Index(texts(group.attrs.get("column-order")))
        for name in names[names.duplicated()]:
            self._report.error(group.name, f"its column-order repeats {name!r}")

    def _check_frame(self, group: Group) -> list[str]:
        keys = frame_keys(group)
        used = sorted({*keys.columns.values(), *filter(None, [keys.index])})
        expected = {key.partition("/")[0] for key in used} | {OLD_CATEGORIES}
        if version_of(group) == "0.3.0":
            expected.add("columns")
        else:
            self._check_frame_attributes(group, bool(keys.columns))
        path = group.name.removeprefix(self._root.name).lstrip("/")
        if path.startswith(("obsm/", "varm/")):
            with self._report.checking(group.name):
                self._check_rows(group, path[:3])
        with suppress(CellxrError):  # the server may give no listing
            self.unexpected_members(group, expected, "is not among the data frame's columns")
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
