"""The optional groups of a file."""

from __future__ import annotations

from cellxr.plugin import Group, StoredArray, skipping


def members_of(root: Group, name: str) -> dict[str, Group | StoredArray]:
    """Nothing if the group is absent, or damaged."""
    with skipping(root.label, name):
        if name in root:
            return root.group(name).members()
    return {}


def arrays_in(root: Group, path: str) -> dict[str, StoredArray]:
    """By name. A slash in a name made HDF5 nest it in groups, and is put back."""
    arrays = {}
    for name, member in members_of(root, path).items():
        if isinstance(member, Group):
            arrays |= {f"{name}/{k}": v for k, v in arrays_in(root, f"{path}/{name}").items()}
        else:
            arrays[name] = member
    return arrays
