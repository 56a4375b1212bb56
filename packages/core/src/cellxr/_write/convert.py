"""`cellxr.convert`."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, ExitStack, closing, nullcontext
from functools import partial
from pathlib import PurePath
from typing import Any

import xarray as xr

from cellxr._base.errors import CellxrError, UsageError
from cellxr._base.report import Finding, Report, diverting, warn
from cellxr._export.content import content_of
from cellxr._registry.handle import OpenedSource
from cellxr._registry.writer import Layout
from cellxr._write import choice, sources
from cellxr._write.output import StagedOutput
from cellxr._xarray.backend import AnyFormatBackend
from cellxr._xarray.inputs import source_of
from cellxr._xarray.provenance import sources_of


class Conversion(Report):
    """Its `source` is the target that was written, and its `format` the writer."""

    #: The numbers of cells and genes that were written.
    shape: tuple[int, int] = (0, 0)

    def __str__(self) -> str:
        head, *findings = super().__str__().split("\n")
        name = head.removesuffix(f": valid {self.format}")
        return "\n".join([f"{name}: written as {self.format}", *findings])


def convert(
    source: Any,
    target: Any,
    *,
    to: str | None = None,
    layout: Layout | None = None,
    compression: str | None = "auto",
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    target_options: Mapping[str, Any] | None = None,
    **open_keywords: Any,
) -> Report:
    """Write a dataset in another format, in bounded memory. It appears whole or not at all.

    Args:
        source: Anything that `open_dataset` takes, or a Dataset, which may be a selection.
        target: A path or an fsspec URL, of the new file or store or of a folder to put it in.
        to: The writer, such as `"h5ad"`, `"zarr"` or `"mtx"`, if the target's name does not tell.
        layout: `"cell"` writes `X` and the layers as CSR and `"gene"` as CSC. None keeps each
            as it is stored.
        compression: One that the writer offers, or None. `"auto"` takes the writer's default.
        overwrite: Whether to replace an existing target, once the new one is complete.
        storage_options: For fsspec, to read the source.
        target_options: For fsspec, to write the target. By default `storage_options`, unless
            the source is behind another protocol.
        **open_keywords: As for `open_dataset`: `format`, `group`, `gene_index` and so on.

    Returns:
        A report whose `source` names what was written, and whose warnings say what was left out
        or changed. They are also raised as `CellxrWarning`.
    """
    return open_and_write(
        partial(_opened, source, storage_options, open_keywords),
        target,
        to=to,
        layout=layout,
        compression=compression,
        overwrite=overwrite,
        storage_options=storage_options,
        target_options=target_options,
        is_open=isinstance(source, xr.Dataset),
    )


def open_and_write(
    open_source: Callable[[], AbstractContextManager[xr.Dataset]],
    target: Any,
    *,
    to: str | None,
    layout: Layout | None,
    compression: str | None,
    overwrite: bool,
    storage_options: Mapping[str, Any] | None,
    target_options: Mapping[str, Any] | None,
    is_open: bool = False,
) -> Conversion:
    """`convert`, for any way of opening the source. The warnings of that go into the report.

    `is_open` says that `open_source` has no use for `storage_options`.
    """
    named = None if to is None else choice.writer_named(to)
    report = Conversion("")
    warned: list[tuple[str, Finding]] = []

    def note(file: str, finding: Finding) -> None:
        warned.append((file, finding))

    with ExitStack() as stack:
        with diverting(note):
            dataset = stack.enter_context(open_source())
        opened_sources = sources_of(dataset)

        def options_for(protocol: str) -> Mapping[str, Any]:
            if target_options is not None:
                return target_options
            return _default_options(protocol, opened_sources, storage_options, is_open)

        place = choice.target_at(target, options_for)
        has_slash = isinstance(target, str) and target.endswith(("/", os.sep))
        source_name = _name_of(source_of(dataset))
        try:
            place, writer = choice.choose(
                place, named, has_slash, source_name, lambda: sources.input_names(dataset)
            )
        except CellxrError as error:
            error.file = error.file or place.label
            raise
        compression = writer.compressions[0] if compression == "auto" else compression or "none"
        choice.check_settings(writer, layout, compression)
        sources.refuse_overlap(opened_sources, place, writer)
        place.check_replaceable(writer, overwrite)
        report.source, report.format = place.label, writer.name
        with place.staging() as folder:
            output = StagedOutput(
                folder / "result",
                folder / "scratch",
                layout,
                compression,
                dataset.encoding.get("format"),
                partial(note, place.label),
            )
            output.scratch.mkdir()
            (folder / "blocks").mkdir()
            with diverting(note), closing(output):
                writer.write(content_of(dataset, folder / "blocks"), output)
            report.shape = (dataset.sizes.get("cell", 1), dataset.sizes.get("gene", 1))
            # Before publishing, so that a filter that makes warnings errors leaves no target.
            _raise_warnings(report, warned, source_of(dataset), len(opened_sources) > 1)
            place.publish(output.path, writer, overwrite)
    return report


def _opened(
    source: Any, storage_options: Any, keywords: dict[str, Any]
) -> AbstractContextManager[xr.Dataset]:
    if isinstance(source, xr.DataArray | xr.DataTree):
        remedy = 'Pass a Dataset, such as array.to_dataset(name="X") or tree.to_dataset().'
        raise UsageError(f"cannot convert a {type(source).__name__}", remedy=remedy)
    if isinstance(source, xr.Dataset):
        if keywords:
            problem = f"{next(iter(keywords))}= has no meaning for a Dataset that is already open"
            raise UsageError(problem, remedy="Pass it to open_dataset.")
        return nullcontext(source)
    keywords = {"cache": False, **keywords, "storage_options": storage_options}
    return xr.open_dataset(source, engine=AnyFormatBackend, **keywords)


def _name_of(source: str) -> str:
    """The last part of its path, unless that is a glob, as it may be for joined samples."""
    name = PurePath(source).name
    return "" if set(name) & set("*?") else name


def _default_options(
    protocol: str,
    opened_sources: list[OpenedSource],
    given: Mapping[str, Any] | None,
    is_open: bool,
) -> Mapping[str, Any]:
    """The target's storage options. One service's credentials are never sent to another."""
    inherited = sources.options_for(protocol, opened_sources)
    if given is not None and (is_open or inherited is None):
        return given  # the source has no use for them
    return inherited or {}


def _raise_warnings(
    report: Report, warned: list[tuple[str, Finding]], source: str, is_join: bool
) -> None:
    """Add each finding to `report` and warn of it, once for each file that it is about."""
    distinct = dict.fromkeys((file or source, f.element, f.message) for file, f in warned)
    for file, element, message in distinct:
        is_about_sample = is_join and file not in (source, report.source)
        # Never an error: the target lacks what the source could not give, but it is valid.
        report.warning(element, f"in {file}: {message}" if is_about_sample else message)
        warn(file, element, message)
