"""From what `concat` is given to named samples."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import xarray as xr

from cellxr._base.cache import dropping_opening_caches
from cellxr._base.errors import CellxrError, UsageError
from cellxr._base.settings import settings
from cellxr._base.threads import concurrently, prefetched
from cellxr._concat.globbing import expand, is_pattern, natural_order
from cellxr._concat.naming import GROUP_MARK, sample_names
from cellxr._concat.sample import Sample
from cellxr._registry.catalog import Catalog
from cellxr._registry.handle import DatasetHandle
from cellxr._xarray.dataset import Presentation, build_dataset
from cellxr._xarray.provenance import handle_of

#: Up to this many sources keep the bytes that were read to open them, which can be 10 MB each.
FEW_SOURCES = 8
#: Of remote sources. Parsing takes the GIL, so more would only take more memory.
MOST_AT_ONCE = 24


@dataclass
class Opener:
    """Opens sources with the keywords of `open_dataset`."""

    keywords: dict[str, Any]
    #: What was opened here, and is closed with the result.
    handles: list[DatasetHandle] = field(default_factory=list)

    def __post_init__(self) -> None:
        options = self._options = dict(self.keywords)
        if options.pop("chunks", None) is not None:
            raise UsageError(
                "concat takes no chunks=", remedy="Call .cellxr.chunk() on its result."
            )
        self.cache: bool = options.pop("cache", None) is not False
        self._format = options.pop("format", None) or options.pop("engine", None)
        self._group = options.pop("group", None)
        self._storage_options = options.pop("storage_options", None)
        names = ("drop_variables", "gene_index", "sparse")
        self.presentation = Presentation(*(options.pop(name, None) for name in names))
        self._shared_text: dict[str, str] = {}

    def samples(self, sources: Any) -> dict[str, Sample]:
        if isinstance(sources, Mapping) and not isinstance(sources, xr.Dataset):
            named = self._by_name(sources)
        else:
            is_many = isinstance(sources, Iterable) and not hasattr(sources, "read")
            is_many &= not isinstance(
                sources, str | bytes | os.PathLike | xr.Dataset | xr.DataArray
            )
            found = self._open_all(list(sources) if is_many else [sources])
            names = sample_names([path for path, _ in found])
            named = list(zip(names, (sample for _, sample in found), strict=True))
        if not named:
            raise UsageError("there is nothing to concatenate", remedy="Give at least one source.")
        if len(samples := dict(named)) < len(named):
            raise UsageError("two samples have the same name", remedy="Give each its own key.")
        return samples

    def _by_name(self, sources: Mapping[Any, Any]) -> list[tuple[str, Sample]]:
        def open_one(name: Any) -> list[tuple[str, Sample]]:
            try:
                found = self._open_all([sources[name]])
            except CellxrError as error:
                error.file = f"{error.file} (sample {name!r})" if error.file else f"sample {name!r}"
                raise
            if len(found) == 1:
                return [(str(name), found[0][1])]
            inner = sample_names([path for path, _ in found])
            return [
                (f"{name}_{own}", sample) for own, (_, sample) in zip(inner, found, strict=True)
            ]

        return _in_turns(open_one, list(sources), list(sources.values()))

    def _open_all(self, sources: list[Any]) -> list[tuple[str, Sample]]:
        """Each sample, with the path that it is named after."""

        def expanded(source: Any) -> list[Any]:
            options = self._storage_options or getattr(source, "storage_options", None)
            return expand(str(source), options) if is_pattern(source) else [source]

        each = [source for matches in concurrently(expanded, sources) for source in matches]
        return _in_turns(self._open, each, each)

    def _open(self, source: Any) -> list[tuple[str, Sample]]:
        if isinstance(source, xr.Dataset):
            handle = handle_of(source)
            path = f"{handle.label}{GROUP_MARK}{'/'.join(handle.path)}" if handle else ""
            return [(path, Sample(source, self._shared_text))]
        if isinstance(source, xr.DataArray | xr.DataTree):
            remedy = 'Pass a Dataset, such as array.to_dataset(name="X").'
            raise UsageError(f"cannot concatenate a {type(source).__name__}", remedy=remedy)
        catalog = Catalog.of(source, self._format, self._storage_options, self._options)
        handles = catalog.samples() if self._group is None else {"": catalog.choose(self._group)[0]}
        self.handles += handles.values()

        def sample(name: str) -> tuple[str, Sample]:
            dataset = build_dataset(handles[name], self.presentation, defer_labels=True)
            return f"{catalog.label}/{name}", Sample(dataset, self._shared_text)

        return concurrently(sample, sorted(handles, key=natural_order))


def _in_turns(
    open_one: Callable[[Any], list[tuple[str, Sample]]], items: list[Any], sources: list[Any]
) -> list[tuple[str, Sample]]:
    """Open the items, of which there may be thousands, in bounded memory."""

    def open_lightly(item: Any) -> list[tuple[str, Sample]]:
        with dropping_opening_caches():
            return open_one(item)

    if len(items) == 1:
        return open_one(items[0])
    is_local = all(isinstance(s, str | os.PathLike) and "://" not in str(s) for s in sources)
    threads = settings.threads if is_local else min(settings.concurrency, MOST_AT_ONCE)
    function = open_one if len(items) <= FEW_SOURCES else open_lightly
    found = prefetched(function, items, len(items), threads=threads)
    return [pair for pairs in found for pair in pairs]
