"""The packed lists, whole and damaged."""

import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import cellxr
import numpy as np
import pytest
import support
from cellxr import FormatError
from cellxr.plugin import Array, Runs, as_array
from cellxr_bpcells import _packed
from support.bpcells_samples import barcodes, bpcells_arrays, pack, random_counts, write_folder

LOCAL = SimpleNamespace(is_remote=False)


def parts_of(name, numbers):
    parts = pack(numbers, as_steps=name == "index")
    wanted = _packed.stream_parts(name, has_offsets=False)
    return {part: as_array(parts[part.partition("_")[2]]) for part in wanted}


@pytest.mark.parametrize("name", ["index", "val"])
def test_every_width_and_any_selection(name, monkeypatch):
    monkeypatch.setattr(_packed, "ENTRIES_PER_TASK", 1000)
    rng = np.random.default_rng(0)
    blocks = [rng.integers(0, 1 << width, 128) + 1 for width in range(33)]
    numbers = np.concatenate([*blocks, [0, 7, 0]]).astype(np.uint32)
    parts = parts_of(name, numbers)
    assert len(set(np.diff(parts[f"{name}_idx"].load()))) >= 32
    array = _packed.PackedArray(LOCAL, name, parts, len(numbers))
    for share in (0, 0.002, 0.02, 0.5, 1):
        wanted = np.flatnonzero(rng.random(len(numbers)) < share)
        np.testing.assert_array_equal(array.read((Runs.from_indices(wanted),)), numbers[wanted])


class Shifted(Array):
    """`array`, as the end of a list that is `shift` items longer."""

    def __init__(self, array, shift):
        self.array, self.shift = array, shift
        self.shape, self.dtype = (shift + array.shape[0],), array.dtype

    def read(self, selection):
        (runs,) = selection
        return self.array.read((Runs(runs.starts - self.shift, runs.stops - self.shift),))


def test_more_words_than_32_bits_count():
    numbers = np.random.default_rng(0).integers(1, 1 << 10, 128 * 20).astype(np.uint32)
    parts, blocks, words = parts_of("val", numbers), 1 << 27, (2 << 32) - 400
    places = parts["val_idx"].load().astype(np.int64) + words
    second_overflow = blocks + np.searchsorted(places, 2 << 32)
    parts = {
        "val_data": Shifted(parts["val_data"], words),
        "val_idx": Shifted(as_array(places.astype(np.uint32)), blocks),
        "val_idx_offsets": as_array(np.array([0, 9, second_overflow, blocks + 21], np.uint64)),
    }
    array = _packed.PackedArray(LOCAL, "val", parts, blocks * 128 + len(numbers))
    np.testing.assert_array_equal(array.select(slice(blocks * 128, None)).load(), numbers)


def changed(values, position, by):
    values = values.copy()
    values[position] = int(values[position]) + by
    return values


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("version", lambda _: ["packed-uint-matrix-v3"], "v3 is not supported. Upgrade"),
        ("storage_order", lambda _: ["diagonal"], "should be 'row' or 'col'"),
        ("shape", lambda shape: shape[::-1], "idxptr: has 61 items"),
        ("index_starts", lambda values: changed(values, 0, 9), "do not ascend within 0 to 44"),
        ("idxptr", lambda values: values.astype(np.float64), "should be a list of uint64"),
        ("idxptr", lambda values: changed(values, -1, 128), "index_idx: has 8 items"),
        ("idxptr", lambda values: changed(values, 3, 1), "in column 2, the positions do not"),
        ("col_names", lambda names: ["barcode", *names], "has 61 lines, but 60 labels"),
        ("val_idx", lambda values: changed(values, 2, 1), "val_data: block 1 is damaged"),
        ("val_idx", lambda values: changed(values, 2, 100), "val_idx: does not ascend"),
        ("val_data", lambda values: values[:-1], "Get a complete copy"),
        ("index_data", lambda values: changed(values, 0, 2), "index_data: block 0 is damaged"),
        ("index_starts", None, "index_starts: is missing"),
    ],
)
def test_damage_is_named(tmp_path, name, change, message):
    arrays = bpcells_arrays(random_counts(45, 60), map(str, range(45)), barcodes(60))
    original = arrays.pop(name)
    write_folder(tmp_path, arrays | ({name: change(original)} if change else {}))
    with pytest.raises(FormatError, match=message):
        cellxr.open_dataset(tmp_path, "bpcells").load()
    assert not cellxr.validate(tmp_path).ok


@pytest.mark.fuzz
@pytest.mark.one_stack
def test_random_damage_with_bounds_checked(tmp_path):
    # The reference unpacks in pure Python, so a long run takes a third of the rounds.
    rounds = str(max(300, int(os.environ.get("CELLXR_FUZZ_ROUNDS", "0")) // 3))
    env = {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(tmp_path)}
    env["PYTHONPATH"] = str(Path(support.__file__).parents[1])
    command = [sys.executable, "-m", "support.bpcells_fuzz", rounds]
    done = subprocess.run(command, env=os.environ | env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert min(map(int, done.stdout.split())) > int(rounds) // 10
