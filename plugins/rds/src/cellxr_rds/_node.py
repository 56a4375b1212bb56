"""A parsed R object, with its attributes by name and its compact forms expanded."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from cellxr import FormatError
from rdata.parser import RObject, RObjectType

NA_INTEGER = -(2**31)
#: An S4 slot cannot be NULL, so R stores this symbol.
_NULL_SLOT = "\x01NULL\x01"
_KINDS = {
    RObjectType.LGL: "logical",
    RObjectType.INT: "integer",
    RObjectType.REAL: "double",
    RObjectType.CPLX: "complex",
    RObjectType.STR: "character",
    RObjectType.RAW: "raw",
    RObjectType.VEC: "list",
    RObjectType.S4: "S4",
    RObjectType.CLO: "function",
    RObjectType.ENV: "environment",
    RObjectType.LANG: "call",
    RObjectType.NIL: "NULL",
    RObjectType.NILVALUE: "NULL",
}


class Node:
    def __init__(self, parsed: RObject, longest: int) -> None:
        self._parsed = parsed
        #: The greatest length that the file may declare without storing that many values.
        self.longest = longest

    def _child(self, parsed: RObject) -> Node:
        return Node(parsed, self.longest)

    @cached_property
    def _expanded(self) -> tuple[str, Any]:
        kind, value = self._parsed.info.type, self._parsed.value
        if kind is RObjectType.ALTREP:
            return self._expand(_symbol(value[0].value[0]), value[1])
        if kind is RObjectType.SYM and _symbol(self._parsed) == _NULL_SLOT:
            return "NULL", None
        if kind is RObjectType.VEC:
            value = [self._child(item) for item in value]
        return _KINDS.get(kind, kind.name.lower()), value

    def _expand(self, representation: str, state: RObject) -> tuple[str, Any]:
        if representation in ("compact_intseq", "compact_realseq"):
            length, start, step = self._child(state).values
            if step not in (1, -1) or not np.isfinite(start):
                raise FormatError(f"has a sequence from {start} in steps of {step}")
            values = start + step * np.arange(self.bounded(length))
            is_integer = representation == "compact_intseq"
            if is_integer and not (np.abs(values) < -NA_INTEGER).all():
                raise FormatError("has a sequence that leaves the range of R's integers")
            return ("integer", values.astype(np.int32)) if is_integer else ("double", values)
        if representation.startswith("wrap_"):
            return self._child(state.value[0])._expanded
        if representation == "deferred_string":
            numbers, penalty = (self._child(part).values for part in state.value)
            return "character", [_as_character(n, int(penalty[0])) for n in numbers.tolist()]
        return f"ALTREP {representation}", None

    def bounded(self, length: Any) -> int:
        """A declared length, if the file is large enough to mean it."""
        if not 0 <= length <= self.longest:
            raise FormatError(f"declares a length of {length:,}, too much for the file's size")
        return int(length)

    @property
    def kind(self) -> str:
        """What R's `typeof` says."""
        return self._expanded[0]

    @property
    def values(self) -> Any:
        """A NumPy array with R's code for NA, a list of `str` and None, or a list of nodes."""
        return self._expanded[1]

    @cached_property
    def _attributes(self) -> dict[str, Node]:
        parsed = self._parsed
        pairs = parsed.value[2] if parsed.info.type is RObjectType.ALTREP else parsed.attributes
        return {name: self._child(value) for name, value in _pairs(pairs)}

    def get(self, *path: str) -> Node | None:
        """The attribute or slot at the end of `path`; None if one is absent or NULL."""
        node = self._attributes.get(path[0])
        if node is None or node.kind == "NULL":
            return None
        return node.get(*path[1:]) if path[1:] else node

    def __getitem__(self, name: str) -> Node:
        if (node := self.get(name)) is None:
            raise FormatError(f"an R object of class {self.class_name} has no slot {name!r}")
        return node

    def expect(self, *kinds: str) -> Any:
        """The values, which must be of one of these kinds."""
        if self.kind not in kinds:
            raise FormatError(f"has an R {self.kind} where {' or '.join(kinds)} is needed")
        return self.values

    def strings(self, *path: str) -> list[str | None] | None:
        node = self.get(*path)
        return None if node is None else node.expect("character")

    @property
    def classes(self) -> list[str | None]:
        return self.strings("class") or []

    @property
    def class_name(self) -> str:
        implicit = "matrix" if self.get("dim") else self.kind
        return str(self.classes[0]) if self.classes else implicit

    def items(self, stem: str = "") -> dict[str, Node]:
        """A list's items under unique names. One without a name is `stem` and its number."""
        nodes = self.expect("list")
        names = self.strings("names") or [None] * len(nodes)
        if len(names) != len(nodes):
            raise FormatError(f"has {len(names):,} names for a list of {len(nodes):,}")
        items: dict[str, Node] = {}
        repeats: dict[str, int] = {}
        taken = set(names)
        for number, (name, node) in enumerate(zip(names, nodes, strict=True), 1):
            own = name = name or f"{stem}{number}"
            while own in items or (own != name and own in taken):
                repeats[name] = repeats.get(name, 0) + 1
                own = f"{name}.{repeats[name]}"
            items[own] = node
        return items

    def variables(self) -> dict[str, Node]:
        """What an environment binds."""
        environment = self.expect("environment")
        table = environment.hash_table
        chains = table.value if table.info.type is RObjectType.VEC else [environment.frame]
        return {name: self._child(value) for chain in chains for name, value in _pairs(chain)}


def _symbol(parsed: RObject) -> str:
    return parsed.value.value.decode("utf-8", "backslashreplace")


def _pairs(pairlist: RObject | None) -> Iterator[tuple[str, RObject]]:
    while pairlist is not None and pairlist.info.type is RObjectType.LIST:
        if pairlist.tag is not None:
            yield _symbol(pairlist.tag), pairlist.value[0]
        pairlist = pairlist.value[1]


def _as_character(number: float, penalty: int) -> str | None:
    """As R prints it: 15 digits, in scientific notation where that is shorter."""
    if isinstance(number, int):
        return None if number == NA_INTEGER else str(number)
    if not np.isfinite(number):
        return None if np.isnan(number) else "Inf" if number > 0 else "-Inf"
    rounded = float(f"{number:.15g}")
    fixed = np.format_float_positional(rounded, trim="-")
    scientific = np.format_float_scientific(rounded, trim="-")
    return scientific if len(fixed) > len(scientific) + penalty else fixed
