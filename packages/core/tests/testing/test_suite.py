"""Each check of the conformance suite passes a sound plugin, and fails one with its fault."""

import threading
from pathlib import Path

import cellxr
import numpy as np
import pytest
import scipy.sparse as sp
import xarray as xr
from cellxr.plugin import Array, Content, DeferredArray, FlatArray, Format, warn
from cellxr.testing import FormatSuite, Sample

SHAPE = (700, 300)


def write_sample(folder, shape=SHAPE):
    counts = np.random.default_rng(0).integers(0, 99, shape, np.int32)
    (folder / "a.raw").write_bytes(b"RAW!" + np.array(shape, "<i4").tobytes() + counts.tobytes())
    return Sample(folder / "a.raw", counts, cells=[str(n) for n in range(shape[0])])


class Sound(Format):
    name = "raw"

    def recognise(self, source):
        return source.head(4) == b"RAW!"

    def open(self, source):
        shape = tuple(np.frombuffer(source.file.read(4, 8), "<i4").tolist())
        fields = {"cells": shape[0], "genes": shape[1], "X": self.matrix(source.file, shape)}
        return Content(**fields | self.changes(source))

    def matrix(self, file, shape):
        return FlatArray(file, 12, shape, "<i4")

    def changes(self, source):
        return {}


class TestSound(FormatSuite):
    format = Sound()

    def write_sample(self, folder):
        return write_sample(folder)


class Deferred(Sound):
    def matrix(self, file, shape):
        return DeferredArray(shape, "i4", super().matrix(file, shape).load)


class TestSoundWithoutSeeking(TestSound):
    format = Deferred()
    can_seek = False


class Custom(Array):
    def __init__(self, read):
        self.shape, self.dtype, self._read = SHAPE, np.dtype("i4"), read

    def read(self, selection):
        return self._read(selection)


def changing(**fields):
    return type("Changed", (Sound,), {"changes": lambda self, source: fields})


def recognising(judge):
    return type("Guessing", (Sound,), {"recognise": lambda self, source: judge(source)})


def with_matrix(make):
    """`make` gets the sound matrix."""
    return type("Faulty", (Sound,), {"matrix": lambda *given: make(Sound.matrix(*given))})


def is_raw(source):
    return source.head(4) == b"RAW!"


def ignoring_gaps(sound):
    def read(selection):
        spans = [
            type(r).span(r.starts[0], r.starts[0] + r.size) if r.size else r for r in selection
        ]
        return sound.read(tuple(spans))

    return Custom(read)


def reloading(sound):
    return Custom(lambda selection: sound.load()[np.ix_(*(runs.indices() for runs in selection))])


def sharing_its_buffer(sound):
    values = sound.load()
    return Custom(lambda selection: values[tuple(runs.key() for runs in selection)])


def sharing_a_cursor(sound):
    cursor, moved = {}, threading.Event()

    def read(selection):
        if cursor:
            cursor["at"] = selection
            moved.set()
        else:
            cursor["at"] = selection
            moved.wait(10)
        return sound.read(cursor["at"])

    return Custom(read)


def secretly_sparse(sound):

    return Custom(lambda selection: sp.csr_array(sound.read(selection)))


class Warns(Sound):
    def changes(self, source):
        warn(source.label, "", "something is odd")
        return {}


class NeedsLocalPath(Sound):
    def changes(self, source):
        Path(source.label).stat()
        return {}


class RemembersItsGuess(Sound):
    def recognise(self, source):
        self.seen = source
        return is_raw(source)

    def open(self, source):
        return super().open(self.seen)

    def __getstate__(self):
        return {}


class HoldsALock(Sound):
    def __init__(self):
        self.lock = threading.Lock()


class LeavesAFileOpen(Sound):
    def changes(self, source):
        self.file = Path(source.label).open("rb")  # noqa: SIM115
        return {}

    def __del__(self):
        self.file.close()


class WritesAnIndex(Sound):
    def changes(self, source):
        Path(f"{source.label}.idx").touch()
        return {}


class CriesWolf(Sound):
    def validate(self, source, report):
        report.error("X", "wolf")


class PassesAnything(Sound):
    def validate(self, source, report):
        pass


class PadsWithZeros(Sound):
    def matrix(self, file, shape):
        size = 4 * shape[0] * shape[1]
        return np.frombuffer(bytes(file.read_all()[12:]).ljust(size, b"\0"), "<i4").reshape(shape)


FAULTS = {
    "wrong values": ("data_model", with_matrix(lambda x: x.load() + 1), "X is wrong"),
    "wrong dtype": ("data_model", with_matrix(lambda x: x.load() * 1.0), "dtypes float64"),
    "wrong labels": ("data_model", changing(cells=["a"] * 700), "cell index is wrong"),
    "labels of bytes": ("data_model", changing(genes=np.array([b"g"] * 300, object)), "bytes"),
    "a column of bytes": ("data_model", changing(var={"v": np.full(300, b"g", object)}), "bytes"),
    "attrs of bytes": ("data_model", changing(attrs={"a": b"x"}), "attrs hold bytes"),
    "a warning": ("data_model", Warns, "something is odd"),
    "undeclared sparseness": ("common_keywords", with_matrix(secretly_sparse), "sparse|X"),
    "by name": ("recognises_by_content", recognising(lambda s: s.name == "a.raw"), "no known"),
    "reads its all": (
        "recognises_by_content",
        recognising(lambda s: s.file.read_all()[:4] == b"RAW!"),
        "recognising the sample reads",
    ),
    "claims HDF5": (
        "is_silent_on_other_files",
        recognising(lambda s: s.head(4) == b"\x89HDF"),
        "claims an unrelated HDF5",
    ),
    "raises": (
        "is_silent_on_other_files",
        recognising(lambda s: s.file.read(0, 4) == b"RAW!"),
        "raises on an empty file",
    ),
    "reads others' all": (
        "is_silent_on_other_files",
        recognising(lambda s: s.file and s.file.read_all()[:4] == b"RAW!"),
        "bytes of noise",
    ),
    "eager": ("is_lazy", with_matrix(lambda x: x.load()), "opening reads"),
    "all for a part": ("is_lazy", Deferred, "one cell or gene takes"),
    "parses again": ("parses_once", with_matrix(reloading), "three reads fetch"),
    "ignores gaps": ("indexing", with_matrix(ignoring_gaps), r"X\[.* is wrong"),
    "shares a buffer": ("results_are_independent", with_matrix(sharing_its_buffer), "overwritten"),
    "local only": ("remote", NeedsLocalPath, "FileNotFoundError"),
    "unpacked only": ("archives", NeedsLocalPath, "stored.zip"),
    "keeps state": ("pickling", RemembersItsGuess, "seen"),
    "cannot pickle": ("pickling", HoldsALock, "cannot pickle"),
    "shares a cursor": ("threads", with_matrix(sharing_a_cursor), "X"),
    "wrong in blocks": (
        "dask",
        with_matrix(lambda x: x.map(lambda v: v * (len(v) > 300), "i4")),
        "in dask blocks",
    ),
    "leaks a file": ("closing", LeavesAFileOpen, "still open"),
    "writes an index": ("writes_nothing", WritesAnIndex, r"a\.raw\.idx"),
    "false findings": ("validate", CriesWolf, "wolf"),
    "pads with zeros": ("truncation", PadsWithZeros, "cut to 100 .*X is wrong"),
    "validates nothing": ("truncation", PassesAnything, "validate passes"),
}


def run(check, format, sample, home, **capabilities):
    suite = type("Suite", (FormatSuite,), {"format": format, **capabilities})()
    with suite._subject(sample, home) as subject:
        getattr(suite, f"test_{check}")(subject)


@pytest.mark.parametrize(("check", "format", "message"), FAULTS.values(), ids=FAULTS)
def test_a_fault_fails_its_check(tmp_path, check, format, message):
    failures = (AssertionError, cellxr.CellxrError, cellxr.CellxrWarning, TypeError)
    with pytest.raises(failures, match=f"(?s){message}"):
        run(check, format(), write_sample(tmp_path), tmp_path, can_seek=check != "parses_once")
    assert "raw" not in [format.name for format in cellxr.formats()]


def test_every_check_has_a_fault():
    checks = {name.removeprefix("test_") for name in vars(FormatSuite) if name.startswith("test_")}
    assert checks == {check for check, _, _ in FAULTS.values()} | {"engine_name"}


def test_a_named_format_needs_its_engine(tmp_path, register):
    register(Sound())
    assert "raw" not in xr.backends.list_engines()
    with pytest.raises(AssertionError, match="no entry point 'raw'"):
        run("engine_name", "raw", write_sample(tmp_path), tmp_path)


@pytest.mark.parametrize(("check", "can_seek"), [("is_lazy", True), ("parses_once", False)])
def test_a_small_sample_proves_nothing(tmp_path, check, can_seek):
    with pytest.raises(AssertionError, match="too small to tell"):
        run(check, Sound(), write_sample(tmp_path, (12, 7)), tmp_path, can_seek=can_seek)


def test_a_declared_limit_is_a_visible_skip(tmp_path):
    with pytest.raises(pytest.skip.Exception, match="cannot detect truncation"):
        run("truncation", Sound(), write_sample(tmp_path), tmp_path, detects_truncation=False)
