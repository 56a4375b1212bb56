"""The optional groups of a file."""

from __future__ import annotations

from cellxr import FormatError
from cellxr.plugin import Group, StoredArray, skipping

#: Groups that link to one another many times over can describe a tree of any size.
MAX_NESTED_GROUPS = 1000


def members_of(root: Group, name: str) -> dict[str, Group | StoredArray]:
    """Nothing if the group is absent, or damaged."""
    with skipping(root.label, name):
        if name in root:
            return root.group(name).members()
    return {}


def arrays_in(root: Group, path: str) -> dict[str, StoredArray]:
    """By name. A slash in a name made HDF5 nest it in groups, and is put back."""
    arrays, prefixes = {}, [""]
    for prefix in prefixes:  # grows as groups are found
        for name, member in members_of(root, f"{path}/{prefix}".rstrip("/")).items():
            if isinstance(member, Group):
                prefixes.append(f"{prefix}{name}/")
            else:
                arrays[prefix + name] = member
        if len(prefixes) > MAX_NESTED_GROUPS:
            raise FormatError(f"holds over {MAX_NESTED_GROUPS:,} nested groups", element=path)
    return arrays
