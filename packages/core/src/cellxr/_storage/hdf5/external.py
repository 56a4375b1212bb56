"""Values wanted in other files, which h5py reads for a user who trusts them."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from cellxr._array.array import Array
from cellxr._array.runs import Runs, Selection, shape_of
from cellxr._array.values import take
from cellxr._base.allocation import allocate
from cellxr._base.errors import FormatError
from cellxr._source.internal import internal
from cellxr._storage.hdf5.datatypes import Datatype
from cellxr._storage.hdf5.objects import Hdf5Object

_EXTERNAL = "keeps its values in other files"
_MISSING_REMEDY = "Put the file where it is expected."
#: Gaps of fewer items than this are read too, which saves a call to h5py.
_BRIDGED_ITEMS = 256


class ExternalArray(Array):
    """A virtual or external dataset. Its values come from h5py, and so are already decoded."""

    def __init__(self, obj: Hdf5Object, shape: tuple[int, ...], datatype: Datatype) -> None:
        obj.path_for_external(_EXTERNAL)
        self.shape, self.dtype = shape, datatype.dtype
        self._object, self._type = obj, datatype

    def read(self, selection: Selection) -> np.ndarray:
        out = allocate(shape_of(selection) + self._type.shape, self.dtype)
        with self._opened() as dataset:
            for box in product(*map(_spans, selection)):
                block = np.asarray(dataset[tuple(source for source, _, _ in box)])
                picked = take(block, [key for _, key, _ in box])
                where: Any = (*(target for _, _, target in box), ...)
                _assign(out[where], picked)
        return out

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        path = self._object.path_for_external(_EXTERNAL)
        with _h5py().File(path, "r", locking=False) as root:
            dataset = root[self._object.real_path]
            _check_sources(dataset, path.parent)
            yield dataset
        internal(self._object.storage.file).check_unchanged()


def _h5py() -> Any:
    import h5py
    import hdf5plugin  # noqa: F401  (registers its filters)

    return h5py


def _spans(runs: Runs) -> list[tuple[slice, Any, slice]]:
    """Stretches of one axis to read: where from, what to keep of each, and where that goes."""
    gaps = runs.starts[1:] - runs.stops[:-1]
    firsts = np.flatnonzero(np.r_[True, gaps >= _BRIDGED_ITEMS]).tolist()
    spans = []
    for first, last in zip(firsts, [*firsts[1:], len(runs.starts)], strict=True):
        start, stop, rank = int(runs.starts[first]), int(runs.stops[last - 1]), runs.offsets[first]
        wanted = Runs(runs.starts[first:last] - start, runs.stops[first:last] - start)
        spans.append((slice(start, stop), wanted.key(), slice(rank, rank + wanted.size)))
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
