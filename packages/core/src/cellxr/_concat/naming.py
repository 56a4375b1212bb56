"""The shortest names that tell samples apart."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from itertools import takewhile

from cellxr._model.names import claim

#: Stands in a path between the file and the group in it.
GROUP_MARK = "\0"
_EXTENSIONS = re.compile(r"(?<=.)(\.[A-Za-z][A-Za-z0-9]{0,7})?(\.(gz|bz2|xz|zst|zip))?\Z")
#: What Cell Ranger calls its outputs, and GEO leaves after a sample's name.
_USUAL_ENDING = re.compile(
    r"(?<=.)[_.-]((sample_)?(filtered|raw)_(feature|gene)_bc_matri(x|ces)(_h5)?|matrix)\Z"
)


def sample_names(paths: Sequence[str]) -> list[str]:
    """From the fewest neighbouring parts of the paths that differ for all, as late as possible."""
    if not paths or not all(paths):
        return [str(number) for number in range(len(paths))]
    paths = _with_needed_groups(paths)
    split = {path: [part for part in re.split(r"[/\\]|::", path) if part] for path in paths}
    shared = len(
        list(takewhile(lambda level: len(set(level)) == 1, zip(*split.values(), strict=False)))
    )
    shared -= any(len(own) == shared for own in split.values())
    split = {path: own[shared:] for path, own in split.items()}
    depth = max(map(len, split.values()))
    for width in range(1, depth + 1):
        for shorten in (_bare, _stem, str):
            for window in _windows(width, depth):
                names = {path: "_".join(map(shorten, own[window])) for path, own in split.items()}
                if all(names.values()) and len(set(names.values())) == len(names):
                    return _numbered([names[path] for path in paths])
    return _numbered(["_".join(split[path]) for path in paths])


def _with_needed_groups(paths: Sequence[str]) -> list[str]:
    """A group is part of a name only if another group of the same file is joined too."""
    files = Counter(path.partition(GROUP_MARK)[0] for path in set(paths))
    parts = (path.partition(GROUP_MARK) for path in paths)
    return [f"{file}/{group}" if files[file] > 1 else file for file, _, group in parts]


def _windows(width: int, depth: int) -> list[slice]:
    """Counted from the end, and then from the start, for paths whose depths differ."""
    shifts = range(depth - width + 1)
    from_end = [slice(-width - shift, -shift or None) for shift in shifts]
    return from_end + [slice(shift, shift + width) for shift in reversed(shifts)]


def _stem(name: str) -> str:
    return _EXTENSIONS.sub("", name, count=1)


def _bare(name: str) -> str:
    return _USUAL_ENDING.sub("", _stem(name))


def _numbered(names: list[str]) -> list[str]:
    """A source that is given again becomes `name_2`."""
    taken, seen, result = set(names), set(), []
    for name in names:
        result.append(claim(name, taken) if name in seen else name)
        seen.add(name)
    return result
