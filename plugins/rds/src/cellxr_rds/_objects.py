"""Which objects in a file are datasets, and which of them is the default."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

from cellxr import FormatError
from cellxr.plugin import Content, label_kind

from cellxr_rds import _bare, _experiment, _monocle
from cellxr_rds._frames import is_frame, members
from cellxr_rds._links import Links
from cellxr_rds._node import Node
from cellxr_rds._seurat import from_rds, mapping

Datasets = dict[str, Callable[[], Content]]
_CLASSES_SHOWN = 8


def datasets(root: Node, links: Links, cells_in_rows: bool | None) -> Content | Datasets:
    def describe(name: str, node: Node) -> Content:
        if from_rds.is_seurat(node):
            return mapping.describe(from_rds.read(node, links))
        if _experiment.is_experiment(node):
            return _experiment.describe(node, links)
        if _monocle.is_expression_set(node):
            return _monocle.describe(node)
        return _bare.describe(node, links, cells_in_rows, name)

    if from_rds.is_seurat(root):
        return mapping.by_active_assay(from_rds.read(root, links))
    if _is_annotated(root) or _is_bare(root):
        return describe("", root)
    found = dict(_leaves(root))
    annotated = [name for name, node in found.items() if _is_annotated(node)]
    bare = [name for name, node in found.items() if _is_bare(node)]
    # A workspace also holds matrices that are not counts, such as embeddings and distances.
    likely = [name for name in bare if _may_be_counts(found[name])]
    wanted = {*annotated, *likely} or set(bare)
    if not wanted:
        raise _no_matrix(root, list(found.values()))
    chosen: Datasets = {n: partial(describe, n, node) for n, node in found.items() if n in wanted}
    if len(annotated) != 1 or len(chosen) == 1:
        return chosen
    default = chosen.pop(annotated[0])()
    others = {f"{name}.1" if name in default.groups else name: own for name, own in chosen.items()}
    return {annotated[0]: lambda: replace(default, groups=default.groups | others)}


def _is_annotated(node: Node) -> bool:
    tests = (from_rds.is_seurat, _experiment.is_experiment, _monocle.is_expression_set)
    return any(test(node) for test in tests)


def _is_bare(node: Node) -> bool:
    return _bare.is_numeric_matrix(node) or _bare.as_table(node) is not None


def _may_be_counts(node: Node) -> bool:
    if node.kind == "S4":
        return True
    rows, columns = _bare.axis_labels(node)
    if rows is None or columns is None:
        return "gene" in (label_kind(rows), label_kind(columns))
    # A table with a row for each cell is usually their annotation.
    return label_kind(rows) != "cell" or label_kind(columns) == "gene"


def _is_collection(node: Node) -> bool:
    is_list = node.kind == "list" and (not node.classes or "list" in node.classes)
    return (is_list or node.has("listData") or node.kind == "workspace") and not is_frame(node)


def _leaves(node: Node, path: str = "") -> Iterator[tuple[str, Node]]:
    """What a workspace or a list holds, by its path through lists within lists."""
    if not _is_collection(node):
        yield path, node
        return
    for name, item in (node.values if node.kind == "workspace" else members(node, "")).items():
        yield from _leaves(item, f"{path}/{name}" if path else name)


def _no_matrix(root: Node, leaves: list[Node]) -> FormatError:
    what = (
        "an R workspace" if root.kind == "workspace" else f"an R object of class {root.class_name}"
    )
    if _is_collection(root) and leaves:
        classes = list(dict.fromkeys(node.class_name for node in leaves))
        what += f" (with {', '.join(classes[:_CLASSES_SHOWN])})"
    return FormatError(
        f"holds {what}, in which there is no count matrix that cellxr knows",
        remedy="In R, save its counts with saveRDS(): as a matrix, a Seurat object or a "
        "SingleCellExperiment.",
    )
