"""Ragged arrays, through the optional awkward package."""

from __future__ import annotations

from functools import cached_property
from importlib.util import find_spec
from typing import Any

import numpy as np
from cellxr import CellxrError, FormatError
from cellxr.plugin import Array, Group, Runs, concurrently

from cellxr_anndata._encodings import required_attribute, single


class AwkwardRows(Array):
    """The items of an awkward array, as objects. The first read fetches all its buffers."""

    def __init__(self, group: Group) -> None:
        if find_spec("awkward") is None:
            raise CellxrError(
                "is an awkward array, and that package is not installed",
                element=group.name,
                remedy="Run: pip install awkward",
            )
        form = single(required_attribute(group, "form"), group.name, "form")
        length = int(single(required_attribute(group, "length"), group.name, "length"))
        self._group, self.name, self.encoding = group, group.name, {"awkward_form": form}
        self.shape, self.dtype = (length,), np.dtype(object)

    @cached_property
    def whole(self) -> Any:
        """The `ak.Array`."""
        import awkward as ak

        buffers = self._buffers()
        try:
            array = ak.from_buffers(self.encoding["awkward_form"], self.shape[0], buffers)
        except (KeyError, IndexError, TypeError, ValueError) as error:
            problem = f"its buffers do not fit its form ({type(error).__name__}: {error})"
            raise FormatError(problem, element=self.name) from None
        # awkward's kernels trust offsets and indices.
        if fault := ak.validity_error(array):
            raise FormatError(f"is not a valid awkward array ({fault})", element=self.name)
        ak.transform(self._check_text, array, return_value="none")
        return array

    def _check_text(self, layout: Any, **_: Any) -> None:
        """awkward shows bytes that are not UTF-8 as surrogates, and then cannot take them back."""
        if layout.parameter("__array__") == "string":
            try:
                "".join(layout.to_list()).encode()
            except UnicodeError:
                raise FormatError("has text that is not UTF-8", element=self.name) from None

    def _buffers(self) -> dict[str, np.ndarray]:
        # The specification's draft keeps them in a subgroup.
        inner = self._group.get("container")
        group = inner if isinstance(inner, Group) else self._group
        names = list(group)
        buffers = concurrently(lambda key: group.array(key).load(), names, enabled=group.is_remote)
        if any(buffer.dtype.hasobject for buffer in buffers):
            raise FormatError("has a buffer that does not hold numbers", element=self.name)
        return dict(zip(names, buffers, strict=True))

    def read(self, selection: tuple[Runs, ...]) -> np.ndarray:
        items = np.empty(selection[0].size, object)
        for rank, position in enumerate(selection[0].indices().tolist()):
            items[rank] = self.whole[position]
        return items
