"""One namespace for elements that had a slot each."""

from __future__ import annotations

from collections.abc import Iterable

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


def assign_names(keys: Iterable[Key], taken: set[str]) -> dict[Key, str]:
    """The first to ask keeps the bare name, and later ones get their slot as a prefix.

    Bare names go out first, so a stored ``var_n`` is never displaced by a prefixed ``n``.
    """
    keys = list(keys)
    names = {key: claim(key[1], taken) for key in keys if key[1] not in taken}
    return {key: names[key] if key in names else claim("_".join(key), taken) for key in keys}
