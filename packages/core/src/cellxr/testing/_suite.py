"""The conformance suite."""

from __future__ import annotations

import gc
import io
import os
import threading
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pytest
import xarray as xr

import cellxr
from cellxr._model.elements import opening
from cellxr._registry.plugins import registry
from cellxr.plugin import Format, Source, register_plugin, unregister_plugin
from cellxr.testing import _files
from cellxr.testing._sample import Sample
from cellxr.testing._storage import Bucket
from cellxr.testing._subject import (
    Subject,
    as_in_another_process,
    check_equal,
    check_same_variables,
    holds_bytes,
    index_keys,
)

#: The sample of each subclass, which is written once.
_samples: dict[type, Sample] = {}
#: The most that recognising may read.
GUESS_BYTES = 256 << 10
#: In a smaller sample, the core's read-ahead and caches hide what a plugin reads.
TELLING_BYTES = 512 << 10
THREADS = 6
_TOO_SMALL = "too small to tell: give a sample whose matrix takes 1 MB or more as stored"


class FormatSuite:
    """Tests for one format. Subclass it as ``Test...``, set `format` and add `write_sample`."""

    #: The name of an installed format, or a `Format` to register while the tests run.
    format: ClassVar[str | Format]
    #: False if the whole file must be parsed to read any value, as with text.
    can_seek: ClassVar[bool] = True
    #: False if a file that was cut short can be a valid smaller one, as with plain text.
    detects_truncation: ClassVar[bool] = True

    def write_sample(self, folder: Path) -> Sample:
        """Write a valid file or folder into the empty `folder`. Called once for the class."""
        raise NotImplementedError(f"{type(self).__name__} needs a write_sample method")

    @pytest.fixture
    def subject(self, tmp_path_factory: pytest.TempPathFactory) -> Iterator[Subject]:
        if type(self) not in _samples:
            _samples[type(self)] = self.write_sample(tmp_path_factory.mktemp("sample"))
        with self._subject(_samples[type(self)], tmp_path_factory.mktemp("subject")) as subject:
            yield subject

    @contextmanager
    def _subject(self, sample: Sample, home: Path) -> Iterator[Subject]:
        if not isinstance(self.format, str):
            register_plugin(self.format)
        try:
            format = registry.format(self.format) if isinstance(self.format, str) else self.format
            with warnings.catch_warnings(action="error", category=cellxr.CellxrWarning):
                yield Subject(format, sample, home)
        finally:
            unregister_plugin(self.format)

    def test_data_model(self, subject: Subject) -> None:
        """`X`, the indexes and every variable are as declared, with no warning and no `bytes`."""
        with subject.open() as dataset:
            subject.check(dataset, "opened")
            assert dataset.X.dims == ("cell", "gene"), f"X has the dimensions {dataset.X.dims}"
            for dim in ("cell", "gene"):
                labels = dataset.indexes[dim]
                assert labels.is_unique, f"the {dim} labels repeat"
                assert not any(label.startswith(("b'", 'b"')) for label in labels), (
                    f"the {dim} labels are bytes, not str"
                )
            assert not holds_bytes(dataset.attrs), "attrs hold bytes, not str"
            for name, variable in dataset.variables.items():
                loaded = variable.compute()
                declared, found = (variable.shape, variable.dtype), (loaded.shape, loaded.dtype)
                assert found == declared, f"{name} is declared as {declared} but reads as {found}"
                assert not holds_bytes(loaded.values), f"{name} holds bytes, not str"

    def test_common_keywords(self, subject: Subject) -> None:
        """`sparse` and `drop_variables` work, and so does the DataTree."""
        for sparse, kind in ((True, cellxr.SparseArray), (False, np.ndarray)):
            with subject.open(sparse=sparse) as dataset:
                assert isinstance(dataset.X.data, kind), f"sparse={sparse} gives no {kind.__name__}"
                subject.check(dataset, f"with sparse={sparse}")
        with subject.open(drop_variables="X") as dataset:
            assert "X" not in dataset, "drop_variables leaves X"
        options = {"format": subject.format.name, **subject.sample.options}
        with xr.open_datatree(subject.path, engine="cellxr", **options) as tree:
            subject.check(tree.load().to_dataset(), "as a DataTree")

    def test_engine_name(self, subject: Subject) -> None:
        """An installed plugin opens under its own ``engine=`` name."""
        name, engines = subject.format.name, xr.backends.list_engines()
        if name not in engines and not isinstance(self.format, str):
            pytest.skip("the plugin is not installed")
        assert name in engines, f"there is no entry point {name!r} under xarray.backends"
        with xr.open_dataset(subject.path, engine=name, **subject.sample.options) as dataset:
            subject.check(dataset, f"with engine={name!r}")
        others: list[Any] = [None, 1, b"bytes", io.BytesIO(), "absent", Path("absent"), {}]
        for other in others:
            assert not engines[name].guess_can_open(other), f"the engine claims {other!r}"

    def test_recognises_by_content(self, subject: Subject) -> None:
        """The format wins its sample under any name, and reads little to tell."""
        renamed = _files.copy_to(subject.path, subject.new_folder() / "download")
        for path in (subject.path, renamed):
            with subject.open(path, format=None) as dataset:
                winner = dataset.encoding["format"]
                assert winner == subject.format.name, f"{path.name} is taken for {winner}"
        source = Source.at(subject.url)
        with opening(source.label):
            subject.format.recognise(source)
        count = subject.bucket.take_count()
        assert count <= GUESS_BYTES, f"recognising the sample reads {count:,} bytes"

    def test_is_silent_on_other_files(self, subject: Subject) -> None:
        """Other files and folders, even under the sample's name, get a quick and quiet no."""
        bucket = Bucket(subject.new_folder())
        for kind, path in _files.write_strangers(bucket.folder, subject.path.name).items():
            source = Source.at(bucket.url(path))
            try:
                with opening(source.label):
                    is_claimed = subject.format.recognise(source)
            except (cellxr.CellxrError, Warning) as error:
                raise AssertionError(f"recognise raises on {kind}: {error}") from error
            assert not is_claimed, f"recognise claims {kind}"
            count = bucket.take_count()
            assert count <= GUESS_BYTES, f"recognise reads {count:,} bytes of {kind}"

    def test_is_lazy(self, subject: Subject) -> None:
        """Opening and a repr read no matrix, and one cell or one gene only a part of it."""
        if not self.can_seek:
            pytest.skip("the format cannot seek")
        assert subject.size >= TELLING_BYTES, f"{subject.size:,} bytes are {_TOO_SMALL}"

        def cost(**indexers: int) -> tuple[int, int]:
            with subject.open(subject.url) as dataset:
                repr(dataset)
                to_open = subject.bucket.take_count()
                dataset.X.isel(indexers).load()
                return to_open, subject.bucket.take_count()

        to_open, whole = cost()
        assert whole >= max(to_open, TELLING_BYTES // 2), (
            f"opening reads {to_open:,} bytes and all of X only {whole:,} more: "
            f"either opening reads the matrix, or it is {_TOO_SMALL}"
        )
        cells, genes = subject.expected.shape
        part = min(cost(cell=cells // 2)[1], cost(gene=genes // 2)[1])
        assert part <= whole * 0.75, (
            f"one cell or gene takes {part:,} bytes, and all of X {whole:,}: store the sample in "
            "several chunks, or set can_seek = False if the format cannot do better"
        )

    def test_parses_once(self, subject: Subject) -> None:
        """A format that cannot seek fetches its file once, however often values are read."""
        if self.can_seek:
            pytest.skip("the format can seek")
        assert subject.size >= TELLING_BYTES, f"{subject.size:,} bytes are {_TOO_SMALL}"
        with subject.open(subject.url) as dataset:
            for cell in (0, -1, 0):
                dataset.X[cell].load()
        count = subject.bucket.take_count()
        assert count <= subject.size * 1.25 + GUESS_BYTES, (
            f"three reads fetch {count:,} bytes of a sample of {subject.size:,}"
        )

    def test_indexing(self, subject: Subject) -> None:
        """Integers, slices, lists and masks select what they do in NumPy."""
        expected = subject.expected
        rows, columns = map(index_keys, expected.shape)
        with subject.open() as dataset:
            for shift in (0, 1, 4):
                for row, column in zip(rows, columns[shift:] + columns[:shift], strict=True):
                    wanted = np.asarray(expected[row][..., column])
                    check_equal(dataset.X[row, column].values, wanted, f"X[{row}, {column}]")
            points = {"cell": rows[-2], "gene": columns[-2]}
            found = dataset.X.isel({dim: xr.Variable("point", key) for dim, key in points.items()})
            check_equal(found.values, expected[rows[-2], columns[-2]], "X at single points")
            loaded = dataset.compute().isel(points)
            check_same_variables(dataset.isel(points), loaded, "selected before loading")

    def test_results_are_independent(self, subject: Subject) -> None:
        """Changing values that were read does not change what is read next."""
        with subject.open() as dataset:
            for part in (dataset.X, dataset.X[:2]):
                values = part.compute().data
                stored = values if isinstance(values, np.ndarray) else values.to_scipy().data
                if stored.flags.writeable:
                    stored[...] = stored == 0
            subject.check(dataset, "after a result was overwritten")

    def test_remote(self, subject: Subject) -> None:
        """The sample opens from an fsspec URL, and a file from a stream."""
        with subject.open(subject.url) as dataset:
            subject.check_whole(dataset, "from a URL")
        if subject.path.is_file():
            with subject.open(io.BytesIO(subject.path.read_bytes())) as dataset:
                subject.check(dataset, "from a stream")

    def test_archives(self, subject: Subject) -> None:
        """The sample opens inside zip and tar.gz archives, and a file when gzipped."""
        for archive in _files.archives_of(subject.path, subject.new_folder()):
            with subject.open(archive) as dataset:
                subject.check_whole(dataset, f"from {archive.name}")

    def test_pickling(self, subject: Subject) -> None:
        """A dataset pickles, and its copy opens the source afresh."""
        for source in (subject.path, subject.url):
            with subject.open(source) as dataset:
                copy = as_in_another_process(dataset)
            with copy:
                subject.check_whole(copy, "unpickled")

    def test_threads(self, subject: Subject) -> None:
        """Threads can share a dataset from its first read on."""
        start = threading.Barrier(THREADS)

        def read(number: int) -> None:
            start.wait()
            for rows in np.array_split(np.arange(number, len(subject.expected), THREADS), 3):
                check_equal(dataset.X[rows].values, subject.expected[rows], "X, read by threads,")

        with subject.open() as dataset, ThreadPoolExecutor(THREADS) as pool:
            list(pool.map(read, range(THREADS)))

    def test_dask(self, subject: Subject) -> None:
        """Blocks along both axes put together the same dataset."""
        pytest.importorskip("dask.array")
        cells, genes = subject.expected.shape
        chunks = {"cell": cells // 3 + 1, "gene": genes // 2 + 1}
        with subject.open(chunks={}) as dataset:
            assert dataset.X.chunks is not None, "chunks={} gives no dask array"
            subject.check(dataset, "with chunks={}")
        with subject.open() as dataset:
            subject.check_whole(dataset.chunk(chunks).compute(), "in dask blocks")
            subject.check(dataset.cellxr.chunk(chunks).compute(), "in sparse dask blocks")

    def test_closing(self, subject: Subject) -> None:
        """Closing lets go of every file, and a later read opens the source again."""
        with subject.open() as dataset:
            dataset.compute()
        if _files.held_open(subject.path.parent):
            gc.collect()
        held = _files.held_open(subject.path.parent)
        assert not held, f"still open after close(): {held}"
        with dataset:
            subject.check(dataset, "after close()")

    def test_writes_nothing(self, subject: Subject) -> None:
        """Reading and validating leave the source and its folder as they were."""
        os.utime(subject.path.parent, (0, 0))  # file times are too coarse for a quick change
        before = _files.snapshot(subject.path.parent)
        with subject.open() as dataset:
            dataset.load()
        subject.validate()
        changes = _files.snapshot(subject.path.parent).items() ^ before.items()
        assert not changes, f"reading wrote beside the source: {sorted(dict(changes))}"

    def test_validate(self, subject: Subject) -> None:
        """`cellxr.validate` finds nothing wrong with the sample."""
        report = subject.validate()
        assert not report.findings, str(report)

    def test_truncation(self, subject: Subject) -> None:
        """A cut file gives the right values, or an error that names it and fails validation."""
        if not self.detects_truncation:
            pytest.skip("the format cannot detect truncation")
        with subject.open() as intact:
            intact.load()
        for cut in _files.cutting(subject.path):
            outcome, has_warned = subject.read_damaged()
            if isinstance(outcome, cellxr.CellxrError):
                assert subject.path.name in str(outcome), f"{cut}: no file is named in: {outcome}"
                assert not subject.validate().ok, f"{cut}: validate passes what cannot be read"
                continue
            if "X" in outcome or not has_warned:
                subject.check(outcome, cut)
            if has_warned:  # a column of the other axis may have taken a skipped one's name
                kept = {(name, variable.dims) for name, variable in intact.items()}
                outcome = outcome.drop_vars(
                    [n for n in outcome if (n, outcome[n].dims) not in kept]
                )
            else:
                lost = sorted(map(str, intact.variables.keys() - outcome.variables.keys()))
                assert not lost, f"{cut}: {lost} vanish without a warning"
            check_same_variables(outcome, intact, cut)
