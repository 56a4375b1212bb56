"""All the groups of a source, as a dict and as a DataTree."""

from __future__ import annotations

import posixpath
from dataclasses import replace

import xarray as xr

from cellxr._base.report import skipping
from cellxr._model.names import claim, claim_printable
from cellxr._model.unstructured import load_uns
from cellxr._registry.catalog import Catalog, GroupError, descend
from cellxr._registry.handle import DatasetHandle
from cellxr._xarray.dataset import Presentation, build_dataset
from cellxr._xarray.unstructured import node_name, uns_groups


def open_one(catalog: Catalog, group: str | None, presentation: Presentation) -> xr.Dataset:
    handle, uns_path = catalog.choose(group)
    if uns_path is None:
        return build_dataset(handle, presentation)
    return _uns_below(handle, uns_path)["/"]


def open_all(
    catalog: Catalog, group: str | None, presentation: Presentation
) -> dict[str, xr.Dataset]:
    """Every group below `group`, by its path from there."""
    if group and group.strip("/"):
        top, uns_path = catalog.choose(group)
        if uns_path is not None:
            return _uns_below(top, uns_path)
        handles = dict(descend("", top))
    else:
        handles = catalog.datasets(default_as_root=True)
    groups = {"/": xr.Dataset()}
    taken = set(groups)
    for name, handle in handles.items():
        added = {}
        if name:
            path = claim_printable(f"/{name}", taken)
            with skipping(catalog.label, name):
                added = _dataset_and_uns(path, handle, _fitted(presentation, handle))
        else:
            added = _dataset_and_uns("/", handle, presentation)
        groups |= added
        taken.update(added)
    return groups


def _fitted(presentation: Presentation, handle: DatasetHandle) -> Presentation:
    """`raw` need not have the column that indexes the main dataset."""
    has_column = presentation.gene_index in handle.elements.mapping("var")
    is_top = len(handle.path) == 1
    return presentation if has_column or is_top else replace(presentation, gene_index=None)


def _dataset_and_uns(
    path: str, handle: DatasetHandle, presentation: Presentation
) -> dict[str, xr.Dataset]:
    groups = {path: build_dataset(handle, presentation)}
    if uns := load_uns(handle.elements):
        groups |= uns_groups(uns, posixpath.join(path, "uns"), handle.label)
    return groups


def _uns_below(handle: DatasetHandle, path: str) -> dict[str, xr.Dataset]:
    groups = uns_groups(load_uns(handle.elements), "uns", handle.label)
    top = posixpath.join("uns", path).rstrip("/")
    if top not in groups:
        remedy = f"Choose from: {', '.join(groups)}."
        raise GroupError(f"has no group {top!r}", file=handle.label, remedy=remedy)
    below = (name for name in groups if f"{name}/".startswith(f"{top}/"))
    return {name.removeprefix(top) or "/": groups[name] for name in below}


def as_tree(groups: dict[str, xr.Dataset]) -> xr.DataTree:
    fitted: dict[str, xr.Dataset] = {}
    for path in sorted(groups, key=lambda path: len(_lineage(path))):
        above = [fitted[parent] for parent in _lineage(path) if parent in fitted]
        below = (other for other in groups if path in _lineage(other))
        children = {posixpath.relpath(other, path).partition("/")[0] for other in below}
        fitted[path] = _fit(groups[path], posixpath.basename(path), above, children)
    tree = xr.DataTree.from_dict({path: fitted[path] for path in groups})
    for path, dataset in groups.items():
        tree[path].set_close(dataset._close)
    tree.encoding.setdefault("source", groups["/"].encoding.get("source", ""))
    return tree


def _lineage(path: str) -> list[str]:
    parts = path.strip("/").split("/") if path != "/" else []
    return ["/" + "/".join(parts[:depth]) for depth in range(len(parts))]


def _fit(dataset: xr.Dataset, name: str, above: list[xr.Dataset], children: set[str]) -> xr.Dataset:
    """Rename what a DataTree forbids.

    A node inherits its parents' dimensions and must agree with them, which the genes of `raw`
    need not. So a node shares `cell` if it is the same, and prefixes any other with its name.
    """
    inherited = {str(dim) for parent in above for dim in parent.dims}
    theirs = [parent.variables.get("cell") for parent in above if "cell" in parent.dims]
    cells = dataset.variables.get("cell")
    if cells is not None and all(cells.equals(other) for other in theirs):
        inherited.discard("cell")
    own = [str(key) for key in dict.fromkeys([*dataset.variables, *dataset.dims])]
    taken, renames = {*own, *inherited, *children}, {}
    for key in own:
        if key in inherited or key in children:
            prefix = dataset[key].encoding.get("slot", name) if key in children else name
            renames[key] = claim(node_name(f"{prefix}_{key}"), taken)
        elif node_name(key) != key:
            renames[key] = claim(node_name(key), taken)
    return dataset.rename(renames) if renames else dataset
