"""The rules of the specification that can be checked without opening the inputs."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cellxr_kana._analysis import WRITER_TYPES, Analysis, Input, InputFile, Stored, Subset
from cellxr_kana._container import PARAMETERS, RESULTS

#: For each format, the file that it needs and those that it may have.
FILE_TYPES = {
    "MatrixMarket": ("matrix", "features", "cells"),
    "10X": ("h5",),
    "H5AD": ("h5",),
    "SummarizedExperiment": ("rds",),
}
NEWEST_VERSION = 3_000_000


class Fault(NamedTuple):
    element: str
    problem: str
    #: Whether the dataset could be rebuilt wrongly.
    is_fatal: bool = True


def broken_rules(analysis: Analysis) -> Iterator[Fault]:
    if not analysis.inputs:
        yield Fault(f"{PARAMETERS}/datasets", "has no input dataset")
    seen: set[str] = set()
    for given in analysis.inputs:
        if given.name in seen:
            yield Fault(f"{given.element}/name", f"{given.name!r} is not unique among the inputs")
        seen.add(given.name)
        yield from _file_types(given)
    if analysis.subset is not None:
        yield from _subset(analysis.subset, analysis.stored)
    if analysis.stored is not None:
        yield from _byte_ranges(analysis.files, analysis.stored.payload_size)
        yield from _subset_members(analysis.stored)
        yield from _ids(analysis.files)
        yield from _features(analysis.stored)
        yield from _counts(analysis, analysis.stored)


def _file_types(given: Input) -> Iterator[Fault]:
    element, counts = f"{given.element}/files", Counter(file.role for file in given.files)
    if (types := FILE_TYPES.get(given.format)) is None:
        if not counts:
            yield Fault(element, "lists no file")
        return
    for role in types:
        if counts[role] > 1 or (role == types[0] and not counts[role]):
            limit = "exactly" if role == types[0] else "at most"
            wanted = f"{given.format} takes {limit} one file of type {role!r}"
            yield Fault(element, f"{wanted}, and {given.name!r} has {counts[role]}")
    for file in given.files:
        if file.role not in types:
            problem = f"{given.format} has no file of type {file.type!r}, so it is ignored"
            yield Fault(f"{file.element}/type", problem, is_fatal=False)


def _byte_ranges(files: list[InputFile], available: int) -> Iterator[Fault]:
    end = 0
    for file in files:
        if file.span is None:
            continue
        offset, size = file.span
        if size < 0:
            yield Fault(f"{file.element}/size", f"is negative ({size:,})")
            return
        if offset != end:
            problem = f"is {offset:,}, not {end:,}: the byte ranges are not contiguous"
            yield Fault(f"{file.element}/offset", problem)
        end = offset + size
        if end > available:
            problem = f"{file.name!r} is truncated: {end - available:,} bytes are missing"
            yield Fault(file.element, problem)
            return
    if end < available:
        problem = f"{available - end:,} bytes at the end belong to no input file"
        yield Fault(PARAMETERS, problem, is_fatal=False)


def _subset(subset: Subset, stored: Stored | None) -> Iterator[Fault]:
    if (indices := subset.indices) is not None:
        element = subset.element + ("/indices" if stored else "")
        if (indices < 0).any():
            yield Fault(element, "has a negative index")
        if (np.diff(indices) <= 0).any():
            yield Fault(element, "is not sorted and unique")
        if stored is not None and len(indices) != stored.num_cells:
            yield Fault(element, f"has length {len(indices):,}; num_cells is {stored.num_cells:,}")
    if (ranges := subset.ranges) is not None:
        element, bounds = f"{subset.element}/ranges", ranges.ravel()
        if ranges.shape[1] != 2:
            yield Fault(element, f"should have 2 columns, not {ranges.shape[1]}")
        elif not (bounds[:-1] <= bounds[1:]).all():
            yield Fault(element, "is not sorted, or its ranges overlap", is_fatal=False)


def _subset_members(stored: Stored) -> Iterator[Fault]:
    state, parent = stored.state, f"{PARAMETERS}/subset"
    if parent in state and not state.is_group(parent):
        yield Fault(parent, "should be a group")
    present = state.names(element := f"{parent}/cells")
    overruled = {"indices": ("field", "values", "ranges"), "values": ("ranges",)}
    if (used := next((name for name in overruled if name in present), None)) is not None:
        for name in (name for name in overruled[used] if name in present):
            problem = f"is not allowed beside {used}, so it is ignored"
            yield Fault(f"{element}/{name}", problem, is_fatal=False)
    elif "ranges" in present:
        ranges = state.array(f"{element}/ranges", "number", 2)
        if ranges.dtype.kind != "f":
            yield Fault(ranges.name, f"should be floats, not {ranges.dtype}", is_fatal=False)


def _ids(files: list[InputFile]) -> Iterator[Fault]:
    """Two inputs may link to the same file, but two files may not share an id."""
    first: dict[str, InputFile] = {}
    for file in files:
        if file.id is not None and (other := first.setdefault(file.id, file)).name != file.name:
            problem = f"is not unique: {other.name!r} has it too"
            yield Fault(f"{file.element}/id", problem, is_fatal=False)


def _features(stored: Stored) -> Iterator[Fault]:
    everything = stored.identities
    for modality, rows in everything.items():
        element = identities_element(stored, modality)
        if (rows < 0).any():
            yield Fault(element, f"has the row {rows.min():,}, which is out of bounds")
        if len(np.unique(rows)) != len(rows):
            yield Fault(element, "is not unique: it names a row twice")
        path = f"{RESULTS}/num_features/{modality}"
        if path in stored.state and stored.state.integer(path) != len(rows):
            yield Fault(path, f"disagrees with the {len(rows):,} identities")
    for modality, names in stored.names.items():
        if len(names) != (count := len(everything.get(modality, ()))):
            problem = f"has length {len(names):,}, but there are {count:,} identities"
            yield Fault(f"{RESULTS}/feature_names/{modality}", problem, is_fatal=False)


def identities_element(stored: Stored, modality: str) -> str:
    return stored.identities_element + (f"/{modality}" if stored.has_modalities else "")


def _counts(analysis: Analysis, stored: Stored) -> Iterator[Fault]:
    if stored.num_cells <= 0:
        yield Fault(f"{RESULTS}/num_cells", f"should be positive, not {stored.num_cells:,}")
    blocks, inputs = stored.num_blocks, len(analysis.inputs)
    if inputs > 1 and analysis.block_factor is not None:
        problem = "is only allowed with a single input, so it is ignored"
        yield Fault(f"{PARAMETERS}/block_factor", problem, is_fatal=False)
    if blocks is None:
        return
    is_free = inputs == 1 and analysis.block_factor is not None
    if blocks <= 0:
        yield Fault(blocks_element(stored), f"should be positive, not {blocks:,}", is_fatal=False)
    elif blocks != inputs and not is_free and not _explains_blocks(analysis, stored):
        problem = f"is {blocks:,}, but should equal the number of inputs, {inputs}"
        yield Fault(blocks_element(stored), problem, is_fatal=False)


def blocks_element(stored: Stored) -> str:
    return stored.state.first(f"{RESULTS}/num_samples") or f"{RESULTS}/num_blocks"


def _explains_blocks(analysis: Analysis, stored: Stored) -> str | None:
    """Why the real writer would count other blocks than the inputs."""
    blocks, inputs = stored.num_blocks, len(analysis.inputs)
    if blocks is None or blocks == inputs or inputs < 2:
        return None
    if blocks < inputs and analysis.subset is not None:
        return "the subset removed a whole input"
    if thresholds_confirm_blocks(stored):
        return "kana blocked on a column that the file does not name"
    return None


def thresholds_confirm_blocks(stored: Stored) -> bool:
    state, path = stored.state, "rna_quality_control/results/thresholds/sums"
    return path in state and state.array(path, "number").shape == (stored.num_blocks,)


def departures(analysis: Analysis) -> Iterator[tuple[str, str]]:
    """Rules that the real writer breaks. They are warnings, and only when validating."""
    if (stored := analysis.stored) is None:
        return
    if reason := _explains_blocks(analysis, stored):
        counts = f"is {stored.num_blocks} for {len(analysis.inputs)} inputs"
        yield blocks_element(stored), f"{counts}: {reason}"
    if stored.version // 1000 == 1002 and (
        stored.has_modalities or not stored.identities_element.endswith("identities")
    ):
        yield stored.identities_element, "is not laid out as version 1.2 specifies"
    if stored.version > NEWEST_VERSION:
        yield "", f"has version {analysis.attrs['kana_version']}, and is read as 3.0.0"
    if f"{PARAMETERS}/datasets" not in stored.state:
        if stored.version >= NEWEST_VERSION:
            yield f"{PARAMETERS}/datasets", "is missing, so the file is read as an earlier version"
        return
    if analysis.inputs != analysis.sorted_inputs:
        yield f"{PARAMETERS}/datasets", "is not sorted by name, the order in which kana joins them"
    for file in analysis.files:
        if file.type in WRITER_TYPES:
            problem = f"is {file.type!r}, which the specification calls {file.role!r}"
            yield f"{file.element}/type", problem
