"""Damages BPCells matrices at random, and holds the plugin to a plain reader's verdict and values.

Run as `python -m support.bpcells_fuzz ROUNDS`. It prints how many opened and how many did not.
"""

import random
import sys
from itertools import accumulate, pairwise

import cellxr
import numpy as np
from cellxr.plugin import File, Folder, Source, open_content
from cellxr_bpcells._kernels import unpack

from support.bpcells_samples import bpcells_arrays, bpcells_files, random_counts

EXTREMES = [0, 1, 4, 127, 128, 132, 2**31 - 1, 2**31, 2**32 - 1, 2**32, 2**63, 2**64 - 1]


def damaged(seed):
    rng = random.Random(seed)
    shape, largest = (rng.randint(1, 60), rng.randint(1, 12)), (1 << rng.randint(1, 32)) - 1
    arrays = bpcells_arrays(random_counts(*shape, rng.random(), seed=seed, largest=largest))
    for _ in range(rng.randint(1, 2)):
        name = rng.choice(
            [name for name, values in arrays.items() if len(values) and name != "shape"][2:]
        )
        values, way = arrays[name], rng.random()
        at = rng.randrange(len(values))
        if way < 0.15:
            arrays[name] = rng.choice([values[:at], np.append(values, values[at:])])
        else:
            old = int(values[at])
            choices = [old ^ 1 << rng.randrange(32), old + rng.choice([-4, -1, 1, 4])]
            values[at] = rng.choice([*choices, rng.choice(EXTREMES)]) % (1 << 8 * values.itemsize)
    return arrays


def unpack_plainly(data, idx, starts, count):
    assert len(idx) == -(-count // 128) + 1
    assert starts is None or len(starts) == len(idx) - 1
    numbers = []
    for block, (low, high) in enumerate(pairwise(idx)):
        assert low <= high <= len(data)
        width, rest = divmod(high - low, 4)
        assert width <= 32
        assert not rest
        lanes = [
            sum(word << 32 * n for n, word in enumerate(data[low + lane : high : 4]))
            for lane in range(4)
        ]
        codes = [lanes[k % 4] >> k // 4 * width & (1 << width) - 1 for k in range(128)]
        if width == 32:
            numbers += codes
        elif starts is None:
            numbers += [code + 1 for code in codes]
        else:
            assert codes[0] == 0
            steps = [-(code + 1) // 2 if code % 2 else code // 2 for code in codes]
            numbers += [(starts[block] + total) % 2**32 for total in accumulate(steps)]
    return numbers[:count]


def read_plainly(arrays):
    """The counts with a row for each stored column, or an AssertionError."""
    lists = {name: list(np.asarray(values).tolist()) for name, values in arrays.items()}
    (rows, columns), pointers = lists["shape"], lists["idxptr"]
    assert len(pointers) == columns + 1
    assert (pointers[0], pointers) == (0, sorted(pointers))
    count = pointers[-1]
    index = unpack_plainly(lists["index_data"], lists["index_idx"], lists["index_starts"], count)
    values = unpack_plainly(lists["val_data"], lists["val_idx"], None, count)
    counts = np.zeros((columns, rows), np.uint32)
    for column, (a, b) in enumerate(pairwise(pointers)):
        assert index[a:b] == sorted({row for row in index[a:b] if row < rows})
        counts[column, index[a:b]] = values[a:b]
    return counts.tolist()


def opens(seed):
    arrays = damaged(seed)
    try:
        expected = read_plainly(arrays)
    except AssertionError:
        expected = None
    files = {name: File.from_bytes(data, name) for name, data in bpcells_files(arrays).items()}
    found, cause = None, None
    try:
        source = Source.of(Folder.from_files(files, "matrix"))
        found = open_content(source, "bpcells", cells_in_rows=False).X.load().toarray().tolist()
    except cellxr.FormatError as error:
        cause = error.__cause__
    assert cause is None, (seed, cause)
    assert found == expected, seed
    return found is not None


def call_kernel_with_nonsense(seed):
    """With numba's bounds checks on, an access out of bounds raises."""
    rng = np.random.default_rng(seed)

    def numbers(most):
        return rng.choice([-4, 0, 0, 4, 8, 100, 128, 132, 256, 2**62], rng.integers(most))

    words, firsts = (np.zeros(rng.choice([0, 2, 130, 260]), np.uint32) for _ in range(2))
    out = np.empty(rng.choice([0, 4, 128, 256]), np.uint32)
    unpack(words, np.sort(numbers(4)), firsts, numbers(3), numbers(3), out)


if __name__ == "__main__":
    rounds = int(sys.argv[1])
    outcomes = [opens(seed) for seed in range(rounds)]
    for seed in range(10 * rounds):
        call_kernel_with_nonsense(seed)
    print(outcomes.count(True), outcomes.count(False))
