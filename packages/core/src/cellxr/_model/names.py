"""One namespace for elements that had a slot each."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from cellxr._base.errors import printable
from cellxr._base.report import warn

#: An element's slot, and its name there.
Key = tuple[str, str]


def claim(name: str, taken: set[str]) -> str:
    """`name`, or the first of ``name_2``, ``name_3``... that is free. It is then taken."""
    candidate, number = name, 1
    while candidate in taken:
        number += 1
        candidate = f"{name}_{number}"
    taken.add(candidate)
    return candidate


def claim_printable(name: str, taken: set[str]) -> str:
    """xarray prints names as they are, so control characters are spelled out."""
    return claim(printable(name), taken)


def assign_names(keys: Iterable[Key], taken: set[str]) -> dict[Key, str]:
    """The first to ask keeps the bare name, and later ones get their slot as a prefix.

    Bare names go out first, so a stored ``var_n`` is never displaced by a prefixed ``n``.
    """
    keys = list(keys)
    names = {key: claim_printable(key[1], taken) for key in keys if key[1] not in taken}
    return {
        key: names[key] if key in names else claim_printable("_".join(key), taken) for key in keys
    }


def respelled(names: Iterable[str], spell: Callable[[str], str] = printable) -> dict[str, str]:
    """A distinct spelling for each name. Those that `spell` leaves alone keep theirs."""
    spellings = {name: spell(name) for name in names}
    taken = {name for name, spelling in spellings.items() if spelling == name}
    return {name: name if new == name else claim(new, taken) for name, new in spellings.items()}


def printable_attrs(attrs: Mapping[str, Any], file: str, group: str = "") -> dict[str, Any]:
    """xarray prints the keys and the text of attributes as they are, but for tabs and lines."""
    shown = {}
    for key, name in respelled(attrs).items():
        value = attrs[key]
        text = printable(value, keep="\t\r\n") if isinstance(value, str) else None
        is_changed = text is not None and text != value
        shown[name] = text if is_changed else value
        if is_changed or name != key:
            element = f"{group}/{name}".lstrip("/")
            warn(file, element, "the control characters in this attribute are spelled out")
    return shown
