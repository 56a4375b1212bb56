"""Finds the positions and scale factors that go with a matrix, by their names."""

from __future__ import annotations

import re
from typing import NamedTuple

from cellxr.plugin import Folder, Source, concurrently

_MATRIX = re.compile(r"(.*?)((filtered|raw)_feature_bc_matrix|cell_feature_matrix)(\.h5|\.tar)?")
_PREFIX_END = re.compile(r"((filtered|raw)_feature_bc_|cell_feature_)$")
#: The first that is there is read. Text comes first, since Parquet needs another package.
_VISIUM = ("tissue_positions.csv", "tissue_positions_list.csv", "tissue_positions.parquet")
_XENIUM = ("cells.csv", "cells.parquet")
_SCALE_FACTORS = "scalefactors_json.json"
#: What else these runs hold that could pass for a table of counts.
_SIDE_FILES = re.compile(
    r"spatial|analysis|deconvolution|(metrics_summary|probe_set|tissue_positions(_list)?|cells"
    r"|transcripts|(cell|nucleus)_boundaries)\.(csv|parquet)(\.gz)?"
)


class SpatialFiles(NamedTuple):
    folder: Folder
    #: Paths in the folder.
    positions: str
    scale_factors: str | None
    is_visium: bool
    #: All the names in the folder that describe the run.
    names: list[str]


def beside_matrix(source: Source) -> SpatialFiles | None:
    """The files around an HDF5 file or a MatrixMarket folder that is named as 10x names it."""
    match = _MATRIX.fullmatch(source.name.removesuffix(".gz"))
    if match is None or source.parent is None:
        return None
    found = _find(source.parent, match[1], is_visium=bool(match[3]))
    if found is None and match[1] and (listing := source.parent.list()) is not None:
        # 10x's downloads have a prefix on the matrix only. Slides share their barcodes, so
        # positions without one will do only where there is no second sample.
        matrices = (_MATRIX.match(name) for name in (*listing.files, *listing.folders))
        if {other[1] for other in matrices if other} == {match[1]}:
            return _find(source.parent, "", is_visium=bool(match[3]))
    return found


def with_prefix(folder: Folder, prefix: str) -> SpatialFiles | None:
    """The files that GEO put beside `<prefix>matrix.mtx`."""
    if folder.list() is None:
        return None
    is_xenium = prefix.endswith("cell_feature_")
    return _find(folder, _PREFIX_END.sub("", prefix), is_visium=not is_xenium)


def _find(folder: Folder, prefix: str, *, is_visium: bool) -> SpatialFiles | None:
    wanted = [*_VISIUM, _SCALE_FACTORS] if is_visium else [*_XENIUM]
    inner = f"{prefix}spatial"
    if (listing := folder.list()) is None:
        names = []
        paths = [f"{inner}/{name}" if is_visium else prefix + name for name in wanted]
        paths += [] if is_visium else [f"{prefix}cells.csv.gz"]
        files = concurrently(folder.find, paths, enabled=folder.is_remote)
        present = {path for path, file in zip(paths, files, strict=True) if file is not None}
    else:
        names, present = [*listing.files, *listing.folders], set(listing.files)
        if is_visium and inner in listing.folders and (below := folder.list(inner)):
            present |= {f"{inner}/{name}" for name in below.files}

    def first(choices: tuple[str, ...]) -> str | None:
        starts = (f"{inner}/", prefix, f"{inner}_")
        paths = (start + name + end for name in choices for start in starts for end in ("", ".gz"))
        return next((path for path in paths if path in present), None)

    if (positions := first(_VISIUM if is_visium else _XENIUM)) is None:
        return None
    own = [n for n in names if n.startswith(prefix) and _SIDE_FILES.fullmatch(n, len(prefix))]
    return SpatialFiles(folder, positions, first((_SCALE_FACTORS,)), is_visium, own or [positions])
