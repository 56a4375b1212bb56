"""The `group=` names of the files and folders that were found in a source."""

from __future__ import annotations

import posixpath
import re
from collections.abc import Iterable, Sequence

from cellxr._registry.discovery import Match

_SUFFIXES = re.compile(
    r"(\.(h5|hdf5|h5ad|h5mu|h5seurat|loom|rds|zarr|mtx|csv|tsv|txt|zip|tar|tgz|gz|bz2|xz))+(?=/|$)",
    re.IGNORECASE,
)
#: Words that say which of a sample's matrices a file is, and not which sample it is.
_KIND_OF_MATRIX = re.compile(
    r"(un)?filtered|raw|features?|gene(full)?|peak|probe|bc|matrix|matrices|mex|mtx|h5|outs"
    r"|counts?|(un)?spliced|mature|nascent|ambiguous|velocyto|molecule|info|cellbender|square|\d+um",
    re.IGNORECASE,
)


def short_names(found: Sequence[Match]) -> list[str]:
    """Each dataset's path, less the folders that all share. A lone dataset needs no name."""
    if len(found) == 1:
        return [""]
    shared = posixpath.commonpath([posixpath.dirname(hit.path) for hit in found])
    return [hit.path.removeprefix(shared).lstrip("/") for hit in found]


def paths_from_shared_folder(found: Sequence[Match]) -> list[str]:
    """Like `short_names`, but a folder that holds all the others is itself the shared one."""
    paths = [hit.path for hit in found]
    shared = posixpath.commonpath(paths)
    return [path.removeprefix(shared).lstrip("/") for path in paths]


def standing_for(folder: str, found: Sequence[Match]) -> Match | None:
    """The dataset that a folder means: its only one, or the best matrix of a spatial run."""
    inside = [hit for hit in found if not folder or f"/{folder}/" in f"/{hit.path}"]
    if len(inside) < 2:
        return inside[0] if inside and folder else None
    is_one_run = len({posixpath.dirname(hit.path) for hit in inside}) == 1
    if not is_one_run or len(same_sample(hit.path for hit in inside)) < len(inside):
        return None
    described = [hit for hit in inside if hit.format.companions(hit.source)]
    # The called cells rather than all barcodes, and a file that can seek rather than a folder.
    return min(
        described, key=lambda hit: ("raw" in hit.source.name, not hit.source.file), default=None
    )


def same_sample(names: Iterable[str]) -> list[str]:
    """The first names that differ only in the kind of matrix, as a filtered and a raw one do."""
    by_sample: dict[tuple[str, ...], list[str]] = {}
    for name in names:
        words = re.split(r"[/._ -]", _SUFFIXES.sub("", name))
        sample = tuple(word for word in words if word and not _KIND_OF_MATRIX.fullmatch(word))
        by_sample.setdefault(sample, []).append(name)
    return next((alike for alike in by_sample.values() if len(alike) > 1), [])
