"""What h5py reads for us: chunks behind unusual filters, and values kept in other files."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from cellxr._base.errors import FormatError
from cellxr._base.memory import allocate
from cellxr._container.array import Array
from cellxr._container.hdf5.chunks import Chunks
from cellxr._container.hdf5.datatypes import Datatype
from cellxr._container.hdf5.filters import Filter
from cellxr._container.hdf5.place import Place
from cellxr._container.hdf5.storage import UnsupportedError
from cellxr._container.layout import ChunkGrid
from cellxr._container.runs import Runs, Selection, shape_of
from cellxr._container.values import take

_EXTERNAL = "keeps its values in other files"
_MISSING_REMEDY = "Put the file where it is expected."
#: Unwanted items along an axis that are read to save a call, if there are no chunks.
_BRIDGED_ITEMS = 256


class LibraryArray(Array):
    """Unlike other sources of items, this one gives decoded values."""

    def __init__(
        self, place: Place, shape: tuple[int, ...], datatype: Datatype, chunks: Chunks | None
    ) -> None:
        self.shape, self.dtype, self.is_external = shape, datatype.dtype, chunks is None
        self._place, self._type, self._chunks = place, datatype, chunks

    @classmethod
    def external(cls, place: Place, shape: tuple[int, ...], datatype: Datatype) -> LibraryArray:
        place.path_for_external(_EXTERNAL)
        return cls(place, shape, datatype, None)

    @classmethod
    def filtered(
        cls, place: Place, datatype: Datatype, chunks: Chunks, filters: list[Filter]
    ) -> LibraryArray:
        for step in filters:
            if not _h5py().h5z.filter_avail(step.id):
                raise UnsupportedError(
                    f"is compressed with the unknown HDF5 filter {step.id} {step.name}".rstrip(),
                    remedy="Add its plugin to HDF5_PLUGIN_PATH, or write the file again with gzip.",
                )
        return cls(place, chunks.shape, datatype, chunks)

    @property
    def grain(self) -> tuple[int, ...]:
        return super().grain if self._chunks is None else self._chunks.chunks

    def read(self, selection: Selection) -> np.ndarray:
        gaps = (_BRIDGED_ITEMS,) * self.ndim
        if self._chunks is not None:
            # libhdf5 believes the chunk index, so it sees only parts that passed our checks.
            self._chunks._locate(ChunkGrid(selection, self._chunks.chunks).coords)
            gaps = self._chunks.chunks
        out = allocate(shape_of(selection) + self._type.shape, self.dtype)
        with self._opened() as dataset:
            for box in product(*map(_spans, selection, gaps)):
                block = np.asarray(dataset[tuple(source for source, _, _ in box)])
                picked = take(block, [key for _, key, _ in box])
                where: Any = (*(target for _, _, target in box), ...)
                _assign(out[where], picked)
        return out

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        h5py, file = _h5py(), self._place.storage.file
        with ExitStack() as stack:
            path = self._place.path_for_external(_EXTERNAL) if self.is_external else None
            source = path or stack.enter_context(file.open())
            root = stack.enter_context(h5py.File(source, "r", locking=False))
            dataset = root[self._place.real_path]
            if path is not None:
                _check_sources(dataset, path.parent)
            yield dataset
        file._check_unchanged()


def _h5py() -> Any:
    import h5py
    import hdf5plugin  # noqa: F401  (registers its filters)

    return h5py


def _spans(runs: Runs, gap: int) -> list[tuple[slice, Any, slice]]:
    """Stretches of one axis to read: where from, what to keep of each, and where that goes."""
    firsts = np.flatnonzero(np.r_[True, runs.starts[1:] - runs.stops[:-1] >= gap]).tolist()
    spans = []
    for first, last in zip(firsts, [*firsts[1:], len(runs.starts)], strict=True):
        start, stop, rank = int(runs.starts[first]), int(runs.stops[last - 1]), runs.offsets[first]
        kept = Runs(runs.starts[first:last] - start, runs.stops[first:last] - start)
        spans.append((slice(start, stop), kept.key(), slice(rank, rank + kept.size)))
    return spans


def _assign(out: np.ndarray, values: np.ndarray) -> None:
    """Copy h5py's values, whose text is `bytes`."""
    if out.dtype.names:
        for ours, theirs in zip(out.dtype.names, values.dtype.names or (), strict=True):
            _assign(out[ours], values[theirs])
    elif out.dtype == object:
        out[...] = np.frompyfunc(_as_text, 1, 1)(values)
    else:
        out[...] = values


def _as_text(value: object) -> object:
    return value.decode() if isinstance(value, bytes) else value


def _check_sources(dataset: Any, folder: Path) -> None:
    """libhdf5 reads fill values from a source that is missing, and zeros past a short one."""
    remaining = dataset.size * dataset.id.get_type().get_size()
    for name, offset, size in dataset.external or ():
        needed = min(size, remaining)
        remaining -= needed
        if needed and not (Path(name).is_file() and Path(name).stat().st_size >= offset + needed):
            raise FormatError(f"needs {name!r}, which is missing or short", remedy=_MISSING_REMEDY)
    sources = dataset.virtual_sources() if dataset.is_virtual else ()
    for name, member in {(source.file_name, source.dset_name) for source in sources}:
        paths = (
            [dataset.file.filename] if name == "." else [folder / name, folder / Path(name).name]
        )
        if not any(_holds(Path(path), member) for path in paths):
            raise FormatError(
                f"needs {member!r} of {name!r}, which is missing", remedy=_MISSING_REMEDY
            )


def _holds(path: Path, member: str) -> bool:
    if not path.is_file():
        return False
    with _h5py().File(path, "r", locking=False) as root:
        return member in root
