"""The binary format: a preamble, an HDF5 state, and then any embedded files."""

from __future__ import annotations

import json
import struct
from functools import partial
from typing import Any

import numpy as np
from cellxr import FormatError
from cellxr.plugin import File, Source, TruncatedError, concurrently, keyword

from cellxr_kana._analysis import MODALITIES, Analysis, Input, InputFile, Stored, Subset
from cellxr_kana._state import State

PARAMETERS, RESULTS = "inputs/parameters", "inputs/results"
_PREAMBLE = struct.Struct("<3Q")
_HDF5, _GZIP = b"\x89HDF\r\n\x1a\n", b"\x1f\x8b\x08"
_HEAD_BYTES = _PREAMBLE.size + len(_HDF5)
_EMBEDDED, _LINKED = 0, 1


def is_container(source: Source) -> bool:
    """There is no magic number, but the state has one."""
    head = source.head(_HEAD_BYTES)
    if len(head) < _HEAD_BYTES:
        return False
    kind, version, _ = _PREAMBLE.unpack_from(head)
    start = head[_PREAMBLE.size :]
    return kind in (_EMBEDDED, _LINKED) and start.startswith(_HDF5 if version else (_HDF5, _GZIP))


def read_container(file: File) -> Analysis:
    kind, version, size = _preamble(file)
    state = file.memo("kana state", lambda: State(file.window(_PREAMBLE.size, size)))
    start = _PREAMBLE.size + size
    reader = _InputReader(state, file, start if kind == _EMBEDDED else None)
    is_v3 = f"{PARAMETERS}/datasets" in state or f"{PARAMETERS}/format" not in state
    factor = state.first(f"{PARAMETERS}/block_factor", f"{PARAMETERS}/sample_factor")
    return Analysis(
        label=file.label,
        inputs=reader.datasets() if is_v3 else reader.flat(),
        block_factor=None if factor is None else state.text(factor),
        subset=_subset(state, f"{PARAMETERS}/subset/cells"),
        stored=_stored(state, version, file.size - start, is_v3),
        attrs=_attrs(state, version),
        parameters=partial(_parameters, state),
    )


def _preamble(file: File) -> tuple[int, int, int]:
    head = file.head(_HEAD_BYTES)
    if len(head) < _HEAD_BYTES:
        raise TruncatedError(f"is truncated, or not a kana file: it has only {len(head)} bytes")
    if not is_container(Source(file=file)):
        raise FormatError(
            f"is not a kana file (it starts with {head[:8]!r})",
            remedy=f"Check that it is complete, or try {keyword('engine', 'cellxr')}.",
        )
    if not head.endswith(_HDF5):
        raise FormatError(
            "is a kana file of version 0 (before March 2022), whose state is JSON "
            "and does not say which row each result belongs to",
            remedy="Open the original input files instead.",
        )
    return _PREAMBLE.unpack_from(head)


class _InputReader:
    def __init__(self, state: State, file: File, payload_start: int | None) -> None:
        self._state, self._file, self._start = state, file, payload_start

    def datasets(self) -> list[Input]:
        paths = self._state.numbered(f"{PARAMETERS}/datasets")
        return concurrently(self._dataset, paths, enabled=self._state.is_remote)

    def _dataset(self, path: str) -> Input:
        name, format = self._state.text(f"{path}/name"), self._state.text(f"{path}/format")
        return Input(path, name, format, self._files(path), self._options(f"{path}/options"))

    def _options(self, path: str) -> dict[str, Any] | None:
        if path not in self._state:
            return None
        text = self._state.text(path)
        try:
            options = json.loads(text)
        except (ValueError, RecursionError):
            options = None
        if not isinstance(options, dict):
            raise FormatError("should be a JSON object", element=path)
        return options

    def flat(self) -> list[Input]:
        """Before format 3.0, one list holds the files of all inputs."""
        state, files, path = self._state, self._files(PARAMETERS), f"{PARAMETERS}/format"
        if state.ndim(path) == 0:
            return [Input(PARAMETERS, "default", state.text(path), files)]
        formats, names = state.texts(path), state.texts(f"{PARAMETERS}/sample_names")
        counts = state.integers(path := f"{PARAMETERS}/sample_groups")
        is_parallel = len(formats) == len(names) == len(counts)
        if not is_parallel or (counts < 0).any() or counts.sum() != len(files):
            problem = f"does not share {len(files)} files among {len(names)} named inputs"
            raise FormatError(problem, element=path)
        return [
            Input(PARAMETERS, name, format, files[stop - count : stop])
            for name, format, count, stop in zip(
                names, formats, counts, counts.cumsum(), strict=True
            )
        ]

    def _files(self, parent: str) -> list[InputFile]:
        paths = self._state.numbered(f"{parent}/files")
        return concurrently(self._input_file, paths, enabled=self._state.is_remote)

    def _input_file(self, path: str) -> InputFile:
        state, start = self._state, self._start
        found = InputFile(path, state.text(f"{path}/type"), state.text(f"{path}/name"))
        if start is None:
            found.id = state.text(f"{path}/id")
        else:
            found.span = offset, size = (
                state.integer(f"{path}/offset"),
                state.integer(f"{path}/size"),
            )
            found.open = lambda: Source.of(self._file.window(start + offset, size, found.name))
        return found


def _subset(state: State, path: str) -> Subset | None:
    if path not in state:
        return None
    if f"{path}/indices" in state:
        return Subset(path, indices=state.integers(f"{path}/indices"))
    if f"{path}/field" not in state:
        raise FormatError("should have either indices or a field", element=path)
    field = state.text(f"{path}/field")
    if f"{path}/values" in state:
        return Subset(path, field=field, values=state.texts(f"{path}/values").tolist())
    if f"{path}/ranges" not in state:
        raise FormatError("has a field, but neither values nor ranges", element=path)
    return Subset(path, field=field, ranges=state.array(f"{path}/ranges", "number", 2).load())


def _stored(state: State, version: int, payload_size: int, is_v3: bool) -> Stored:
    """Early writers did not follow their version's layout, so the members decide."""
    older = () if is_v3 else ("identities", "indices", "permutation")
    element = state.first(*(f"{RESULTS}/{name}" for name in older))
    element = element or f"{RESULTS}/{'feature_identities' if is_v3 else 'identities'}"
    blocks = f"{RESULTS}/num_blocks" if is_v3 else state.first(f"{RESULTS}/num_samples")
    names = f"{RESULTS}/feature_names"
    return Stored(
        state=state,
        version=version,
        payload_size=payload_size,
        num_cells=_num_cells(state, is_v3),
        num_blocks=None if blocks is None else state.integer(blocks),
        identities=_identities(state, element, is_v3),
        identities_element=element,
        names={name: state.texts(f"{names}/{name}") for name in state.names(names)},
        has_modalities=state.is_group(element),
    )


def _num_cells(state: State, is_v3: bool) -> int:
    path = f"{RESULTS}/dimensions"
    if is_v3 or path not in state:
        return state.integer(f"{RESULTS}/num_cells")
    if len(dimensions := state.integers(path)) != 2:
        raise FormatError("should hold the numbers of features and cells", element=path)
    return int(dimensions[1])


def _identities(state: State, path: str, is_v3: bool) -> dict[str, np.ndarray]:
    if is_v3 or state.is_group(path):
        found = state.names(path)
        if not found or not set(found) <= set(MODALITIES):
            problem = f"should hold some of {', '.join(MODALITIES)}, but holds {found or 'nothing'}"
            raise FormatError(problem, element=path)
        return {name: state.integers(f"{path}/{name}") for name in MODALITIES if name in found}
    rows = state.integers(path)
    if not path.endswith("permutation"):
        return {"RNA": rows}
    order = np.argsort(rows)
    if not np.array_equal(rows[order], np.arange(len(rows))):
        raise FormatError("is not a permutation", element=path)
    return {"RNA": order}


def _attrs(state: State, version: int) -> dict[str, Any]:
    attrs = {"kana_version": f"{version // 1_000_000}.{version // 1000 % 1000}.{version % 1000}"}
    for name in ("application_name", "application_version"):
        if (path := f"_metadata/{name}") in state:
            attrs[name] = state.text(path)
    return attrs


def _parameters(state: State) -> dict[str, Any]:
    paths = {step: f"{step}/parameters" for step in state.names("")}
    return {step: partial(state.tree, path) for step, path in paths.items() if path in state}
