"""MuData: an AnnData for each modality, and global annotations that reach it through a map."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from cellxr import CellxrError, FormatError
from cellxr.plugin import Array, Content, Group, Runs, skipping, warn

from cellxr_anndata._arrays import read_array
from cellxr_anndata._content import describe, read_slot
from cellxr_anndata._encodings import is_marked, path_of, text_attribute, texts, version_of
from cellxr_anndata._frames import SHORT_AXIS, read_frame
from cellxr_anndata._mappings import as_mapping
from cellxr_anndata._uns import read_mapping

#: MuData inside MuData. Groups that link to one another could nest without end.
MAX_NESTING = 4


def is_mudata(group: Group) -> bool:
    """Early files leave the root unmarked."""
    if is_marked(group):
        return text_attribute(group, "encoding-type") == "MuData"
    return isinstance(group.get("mod"), Group) and "X" not in group


def modality_names(root: Group) -> list[str]:
    """In the writer's order."""
    mod = root.group("mod")
    ordered = texts(mod.attrs.get("mod-order"))
    try:
        return list(dict.fromkeys([*ordered, *mod]))
    except CellxrError as error:
        if not ordered or isinstance(error, FormatError | OSError):
            raise
        return ordered  # the server gives no listings


def modalities(root: Group, depth: int = 0) -> dict[str, Callable[[], Content]]:
    if version_of(root) not in (None, "0.1.0"):
        message = f"is MuData of the unknown version {version_of(root)}, and is read as 0.1.0"
        warn(root.label, root.name, message)
    found: dict[str, Callable[[], Content]] = {}
    for name in modality_names(root):
        with skipping(root.label, path_of(root, f"mod/{name}")):
            group = root.group(f"mod/{name}")
            if not is_mudata(group):
                found[name] = partial(_joined, root, name, partial(describe, group))
            elif depth < MAX_NESTING:
                for inner, own in modalities(group, depth + 1).items():
                    found[f"{name}/{inner}"] = partial(_joined, root, name, own, is_nested=True)
            else:
                raise FormatError(f"is nested more than {MAX_NESTING} levels deep")
    return found


def _joined(
    root: Group, name: str, own: Callable[[], Content], *, is_nested: bool = False
) -> Content:
    """The modality, with the global elements after its own."""
    content = own()
    slots: dict[str, Any] = {}
    for axis, labels in (("obs", content.cells), ("var", content.genes)):
        link = Link(root, axis, name, labels, has_map=not is_nested)
        for slot in (axis, f"{axis}m", f"{axis}p"):
            slots[slot] = cache(partial(_united, getattr(content, slot), link, slot))

    def with_same_obs(group: Callable[[], Content]) -> Content:
        return replace(group(), obs=slots["obs"])

    return replace(
        content,
        uns=partial(_with_global_uns, content.uns, root),
        groups=lambda: {k: partial(with_same_obs, v) for k, v in content.groups().items()},
        **slots,
    )


def _united(own: Any, link: Link, slot: str) -> dict[str, Any]:
    elements = dict(_evaluated(own))
    with skipping(link.root.label, path_of(link.root, slot)):
        _add(elements, link.elements(slot))
    return elements


def _with_global_uns(own: Callable[[], Mapping[str, Any]], root: Group) -> dict[str, Any]:
    uns = dict(own())
    with skipping(root.label, path_of(root, "uns")):
        if (group := as_mapping(root.get("uns"))) is not None:
            _add(uns, read_mapping(group))
    return uns


def _add(own: dict[str, Any], shared: Mapping[str, Any]) -> None:
    taken = {*own, *shared}
    for name, element in shared.items():
        if name in own:
            while name in taken:
                name = f"global_{name}"
            taken.add(name)
        own[name] = element


def _evaluated(value: Any) -> Any:
    return value() if callable(value) else value


class Link:
    """From the global `obs` or `var` to the cells or genes of one modality."""

    def __init__(
        self, root: Group, axis: str, name: str, labels: Callable[[], Any], *, has_map: bool = True
    ) -> None:
        self.root, self._axis, self._name, self._has_map = root, axis, name, has_map
        self._own_labels = cache(labels)
        self._global_labels = cache(lambda: read_frame(root.group(axis)).index())
        #: The global position of each of the modality's cells or genes.
        self.positions = cache(self._find_positions)

    @property
    def length(self) -> int:
        return _length(self._own_labels())

    def elements(self, slot: str) -> dict[str, Callable[[], Any]]:
        """The global elements of a slot on this axis, each in the modality's order."""
        if slot == self._axis:
            frame = self.root.get(slot)
            shared: Mapping[str, Any] = {} if frame is None else self._columns()
        else:
            # Under a modality's name, obsm and varm only say which rows it has.
            masks = modality_names(self.root) if slot.endswith("m") else []
            shared = {k: v for k, v in read_slot(self.root, slot).items() if k not in masks}
        if shared and self.length <= SHORT_AXIS:
            self.positions()  # fail now, so that a bad map skips only these elements
        axes = 2 if slot.endswith("p") else 1
        return {name: partial(self._reordered, value, axes) for name, value in shared.items()}

    def _columns(self) -> Mapping[str, Any]:
        return read_frame(self.root.group(self._axis)).columns

    def _reordered(self, element: Any, axes: int) -> Any:
        element = _evaluated(element)
        if isinstance(element, Mapping):
            return {name: partial(self._reordered, column, 1) for name, column in element.items()}
        if element is None:
            return None
        if element.shape[:axes] != (rows := _length(self._global_labels()),) * axes:
            problem = f"has shape {element.shape}, but the global {self._axis} has {rows:,} rows"
            raise FormatError(problem, element=element.name)
        return _Reordered(element, self, axes)

    def has_same_labels(self) -> bool:
        """Whether the map leads from each of the modality's labels to the same global one."""
        return _index(self._global_labels())[self.positions()].equals(_index(self._own_labels()))

    def _find_positions(self) -> np.ndarray:
        node = self.root.get(f"{self._axis}map/{self._name}") if self._has_map else None
        return self._by_label() if node is None else self._by_map(read_array(node))

    def _by_map(self, stored: Array) -> np.ndarray:
        """The map has 0 where the modality lacks a global row, and otherwise its row plus 1."""
        rows = _length(self._global_labels())
        if stored.shape in ((rows,), (rows, 1)) and stored.dtype.kind in "iuf":
            numbers = np.asarray(stored.load()).ravel()
            positions = np.flatnonzero(numbers)
            positions = positions[np.argsort(numbers[positions], kind="stable")]
            if np.array_equal(numbers[positions], np.arange(1, self.length + 1)):
                return positions
        problem = (
            f"does not map {rows:,} global rows to each of the modality's {self.length:,} once"
        )
        raise FormatError(problem, element=stored.name)

    def _by_label(self) -> np.ndarray:
        """Early files have no map. Their mask tells apart the labels that modalities share."""
        labels, own = _index(self._global_labels()), _index(self._own_labels())
        candidates = np.arange(len(labels))
        if (mask := self.root.get(f"{self._axis}m/{self._name}")) is not None:
            is_member = np.asarray(read_array(mask).load()).ravel()
            if is_member.shape == candidates.shape and is_member.dtype.kind in "biu":
                candidates = np.flatnonzero(is_member)
        labels = labels[candidates]
        if labels.equals(own):
            return candidates
        if not labels.is_unique or ((ranks := labels.get_indexer(own)) < 0).any():
            problem = f"its labels cannot be matched with those of the modality {self._name!r}"
            raise FormatError(problem, element=path_of(self.root, self._axis))
        return candidates[ranks]


def _length(labels: Array | int) -> int:
    return labels if isinstance(labels, int) else labels.shape[0]


def _index(labels: Array | int) -> pd.Index:
    return pd.Index(range(labels) if isinstance(labels, int) else labels.load()).astype(str)


class _Reordered(Array):
    """A global element as one modality sees it. The map is read with the first values."""

    def __init__(self, base: Array, link: Link, axes: int) -> None:
        self.shape = (link.length,) * axes + base.shape[axes:]
        self.dtype, self.name, self.encoding = base.dtype, base.name, base.encoding
        self.is_sparse, self.scan_axis = base.is_sparse, base.scan_axis
        self._view = cache(lambda: base.select(*[link.positions()] * axes))

    def read(self, selection: tuple[Runs, ...]) -> Any:
        return self._view().read(selection)

    def slice_bytes(self, selection: tuple[Runs, ...]) -> np.ndarray | int:
        return self._view().slice_bytes(selection)
