"""From the root of a file to the slots of a dataset."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from cellxr import FormatError
from cellxr.plugin import Array, Content, Group, StoredArray, concurrently, skipping, warn

from cellxr_anndata._arrays import read_array
from cellxr_anndata._encodings import Node, children, is_marked, kind_of, path_of, version_of
from cellxr_anndata._frames import Frame, read_frame
from cellxr_anndata._mappings import as_mapping, flattened
from cellxr_anndata._records import RecordFrame, fields_of
from cellxr_anndata._uns import read_mapping

MAPPED_SLOTS = ("layers", "obsm", "varm", "obsp", "varp")
#: Neighbour graphs, which were kept in `uns/neighbors` before there was `obsp`.
_GRAPHS = ("distances", "connectivities")


def describe(root: Group) -> Content:
    if is_marked(root) and version_of(root) not in (None, "0.1.0"):
        message = f"is AnnData of the unknown version {version_of(root)}, and is read as 0.1.0"
        warn(root.label, root.name, message)
    return _Store(root).content()


class _Store:
    def __init__(self, root: Group) -> None:
        self._root = root
        self._record_frames: list[RecordFrame] = []
        axes = (partial(self._axis, "obs", "X", 0), partial(self._axis, "var", "X", 1))
        self._obs, self._var = concurrently(lambda axis: axis(), axes, enabled=root.is_remote)

    def content(self) -> Content:
        slots: dict[str, Any] = {
            slot: partial(read_slot, self._root, slot) for slot in MAPPED_SLOTS
        }
        slots["obsp"] = self._obsp
        return self._dataset("X", self._var, uns=self._uns, groups=self._groups, **slots)

    def _dataset(self, matrix: str, var: Frame, **fields: Any) -> Content:
        return Content(
            cells=self._obs.index,
            genes=var.index,
            cell_index_name=self._obs.index_name,
            gene_index_name=var.index_name,
            X=partial(self._matrix, matrix),
            obs=self._obs.columns,
            var=var.columns,
            **fields,
        )

    def _matrix(self, path: str) -> Array | None:
        node = self._root.get(path)
        if node is None or kind_of(node) == "null":
            return None
        return read_array(node)

    def _axis(self, path: str, matrix_path: str, axis: int) -> Frame:
        node = self._root.get(path)
        if node is None:
            return self._unlabelled_axis(path, matrix_path, axis)
        if isinstance(node, StoredArray):
            records = RecordFrame(node, self._root, path)
            if path in ("obs", "var"):
                self._record_frames.append(records)
            return records.frame()
        if (kind := kind_of(node)) != "dataframe":
            raise FormatError(f"is a {kind}, where a dataframe is needed", element=node.name)
        return read_frame(node)

    def _unlabelled_axis(self, path: str, matrix_path: str, axis: int) -> Frame:
        matrix = self._matrix(matrix_path)
        if matrix is None or matrix.ndim != 2:
            raise FormatError("is missing", element=path_of(self._root, path))
        message = f"is missing, so the {('cells', 'genes')[axis]} are numbered"
        warn(self._root.label, path_of(self._root, path), message, severity="error")
        return Frame(lambda: matrix.shape[axis], None, {})

    def _obsp(self) -> dict[str, Any]:
        return {**read_slot(self._root, "obsp"), **self._old_graphs()}

    def _old_graphs(self) -> dict[str, Array]:
        """The graphs of `uns/neighbors` that belong in `obsp`. Any others stay where they are."""
        graphs: dict[str, Array] = {}
        if is_marked(self._root):
            return graphs
        for name in _GRAPHS:
            with skipping(self._root.label, path := f"uns/neighbors/{name}"):
                node = self._root.get(path)
                if node is None or f"obsp/{name}" in self._root:
                    continue
                if kind_of(node) in ("array", "csr_matrix", "csc_matrix"):
                    graph, cells = read_array(node), self._obs.index()
                    if graph.shape == (cells if isinstance(cells, int) else cells.shape[0],) * 2:
                        graphs[name] = graph
        return graphs

    def _uns(self) -> dict[str, Any]:
        if (group := as_mapping(self._root.get("uns"))) is None:
            return {}
        uns = read_mapping(group, is_old=bool(self._record_frames))
        if moved := self._old_graphs():
            uns["neighbors"] = partial(_without, uns["neighbors"], set(moved))
        used = {key for records in self._record_frames for key in records.used_keys()}
        return {name: value for name, value in uns.items() if name not in used}

    def _groups(self) -> dict[str, Callable[[], Content]]:
        raw, old_matrix = children(self._root, "raw", "raw.X")
        if (group := as_mapping(raw)) is not None and any(children(group, "X", "var")):
            return {"raw": partial(self._raw, "raw/")}
        return {} if old_matrix is None else {"raw": partial(self._raw, "raw.")}

    def _raw(self, prefix: str) -> Content:
        var = self._axis(f"{prefix}var", f"{prefix}X", 1)
        return self._dataset(
            f"{prefix}X", var, varm=partial(read_slot, self._root, f"{prefix}varm")
        )


def read_slot(root: Group, path: str) -> Mapping[str, Any]:
    node = root.get(path)
    if isinstance(node, StoredArray) and node.dtype.names:
        return fields_of(node)
    if (group := as_mapping(node)) is None:
        return {}
    takes_tables = path.endswith(("obsm", "varm"))
    return {name: partial(_element, node, takes_tables) for name, node in flattened(group).items()}


def _element(node: Node, takes_tables: bool) -> Any:
    if (kind := kind_of(node)) == "null":
        return None
    if takes_tables and kind == "dataframe" and isinstance(node, Group):
        return read_frame(node).columns
    return read_array(node)


def _without(mapping: Callable[[], dict[str, Any]], names: set[str]) -> dict[str, Any]:
    return {name: value for name, value in mapping().items() if name not in names}
