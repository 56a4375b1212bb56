"""CosMx and MERSCOPE: a table of cells by genes, with a table of the cells' metadata beside it."""

from __future__ import annotations

import re
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np
from cellxr import FormatError
from cellxr.plugin import File, Folder, skipping, stream_rows, warn

from cellxr_csv._table import Axis, typed_columns

_COMPRESSION_SUFFIXES = ("", ".gz", ".bz2", ".xz")
#: Rows of metadata that are held as Python strings at a time.
_STEP = 10_000
#: Lines among which the metadata's header is looked for.
_MAX_PREAMBLE = 20


@dataclass(frozen=True)
class Platform:
    #: The words by which the names of the matrix's file and the metadata's file differ.
    matrix: str
    metadata: str
    #: The metadata's columns of x and y.
    position: tuple[str, str]


COSMX = Platform("exprMat_file", "metadata_file", ("CenterX_global_px", "CenterY_global_px"))
MERSCOPE = Platform("cell_by_gene", "cell_metadata", ("center_x", "center_y"))


def platform_of(file_name: str, rows: Axis) -> Platform | None:
    if {"fov", "cell_ID"} <= {rows.title, *rows.annotations}:
        return COSMX
    return MERSCOPE if MERSCOPE.matrix in file_name else None


def cosmx_cells(rows: Axis) -> Axis:
    """CosMx numbers the cells anew in each field of view, so a label takes both numbers."""
    assert isinstance(rows.labels, list)
    columns = typed_columns([(rows.title or "", rows.labels)]) | rows.annotations
    return Axis(_cosmx_labels(columns), None, columns)


def _cosmx_labels(columns: dict[str, np.ndarray]) -> list[str]:
    return [f"{cell}_{fov}" for cell, fov in zip(columns["cell_ID"], columns["fov"], strict=True)]


def metadata_of(
    cells: list[str], platform: Platform, matrix: File, folder: Folder | None
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The per-cell columns and the positions, as `obs` and `obsm`, in the order of `cells`."""
    if folder is None or (file := _find_metadata(platform, matrix.name, folder)) is None:
        message = f"found no {platform.metadata}.csv beside it, so the cells have no positions"
        warn(matrix.label, "", message)
        return {}, {}
    with skipping(file.label, "metadata"):
        labels, columns = _read_metadata(file, platform)
        row_of = {label: row for row, label in enumerate(labels)}
        if len(row_of) < len(labels):
            raise FormatError("it lists a cell twice", remedy="Remove the repeated rows.")
        rows = np.array([row_of.get(cell, -1) for cell in cells])
        # CosMx's cell 0 holds the transcripts of a field of view that lie in no cell.
        absent = [cells[n] for n in np.flatnonzero(rows < 0)]
        absent = [cell for cell in absent if platform is not COSMX or not cell.startswith("0_")]
        if (rows < 0).all():
            raise FormatError(f"it lists none of the cells of {matrix.name}")
        if absent:
            message = f"it lacks {len(absent):,} of the matrix's cells, such as {absent[0]!r}"
            warn(file.label, "", f"{message}, so their columns and positions are missing")
        obs = {name: _taken(values, rows) for name, values in columns.items()}
        if not all(name in obs and obs[name].dtype != object for name in platform.position):
            names = " and ".join(platform.position)
            warn(file.label, "", f"it has no numbers under {names}, so the cells have no positions")
            return obs, {}
        return obs, {"spatial": np.stack([obs[name] for name in platform.position], 1, dtype=float)}
    return {}, {}


def _find_metadata(platform: Platform, matrix: str, folder: Folder) -> File | None:
    """The file named like the matrix, or else the only one, if the matrix is the only one too."""
    own = matrix.replace(platform.matrix, platform.metadata)
    names = [own + suffix for suffix in _COMPRESSION_SUFFIXES] if own != matrix else []
    if (listing := folder.list()) is not None:
        tables = [name for name in listing.files if re.search(r"^[^.].*\.[ct]sv(\.\w+)?$", name)]
        found = [name for name in tables if platform.metadata in name]
        is_alone = len(found) == 1 and sum(platform.matrix in name for name in tables) <= 1
        names = [name for name in names if name in listing.files] or (found if is_alone else [])
    return next(filter(None, map(folder.find, names)), None)


def _read_metadata(file: File, platform: Platform) -> tuple[list[str], dict[str, np.ndarray]]:
    lines = stream_rows(file)
    top = list(islice(lines, _MAX_PREAMBLE))
    start = next((n for n, (_, fields) in enumerate(top) if platform.position[0] in fields), 0)
    names = [name.strip() for name in top[start][1]] if top else [""]
    lines = chain(top[start + 1 :], lines)
    parts = [np.empty((0, len(names)), np.dtypes.StringDType())]
    while batch := list(islice(lines, _STEP)):
        for number, fields in batch:
            if len(fields) != len(names):
                raise FormatError(
                    f"line {number:,} has {len(fields):,} fields, but the header has {len(names):,}"
                )
        parts.append(np.strings.strip(np.array([fields for _, fields in batch], parts[0].dtype)))
    columns = [
        (name, np.concatenate([part[:, n] for part in parts])) for n, name in enumerate(names)
    ]
    while len(columns) > 1 and not columns[-1][0] and (columns[-1][1] == "").all():
        columns.pop()  # a separator at the end of each line
    if platform is COSMX:
        if not {"fov", "cell_ID"} <= set(names):
            raise FormatError("it has no columns fov and cell_ID")
        named = typed_columns(columns)
        return _cosmx_labels(named), named
    key = next((names.index(name) for name in ("EntityID", "cell") if name in names), 0)
    return columns.pop(key)[1].tolist(), typed_columns(columns)


def _taken(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The values at `rows`, and NaN where that is -1."""
    if (rows >= 0).all():
        return values[rows]
    taken = values[rows].astype(object if values.dtype == object else np.float64)
    taken[rows < 0] = np.nan
    return taken
