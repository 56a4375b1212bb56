import subprocess
import sys

import cellxr
import numpy as np
import pytest
from cellxr._base.settings import in_bytes, settings


@pytest.mark.parametrize(
    ("size", "expected"),
    [
        (4096, 4096),
        (np.int64(7), 7),
        ("4096", 4096),
        ("12 B", 12),
        ("1GiB", 2**30),
        ("1.5 kib", 1536),
        ("4.1MB", 4_100_000),
        ("2G", 2 * 10**9),
    ],
)
def test_sizes_take_units(size, expected):
    assert in_bytes(size, "size") == expected
    with cellxr.set_options(memory_budget=size, merge_gap=size):
        assert settings.memory_budget == settings.merge_gap == expected


@pytest.mark.parametrize("size", ["", "GiB", "1 GiBs", "1iB", "-1MB", "0MB", True, 1.5, None])
def test_what_is_no_size_is_refused_by_name(size):
    with pytest.raises(ValueError, match="memory_budget"):
        cellxr.set_options(memory_budget=size)


def test_the_environment_takes_sizes(monkeypatch):
    monkeypatch.setenv("CELLXR_MEMORY_BUDGET", "1GiB")
    code = "from cellxr._base.settings import settings; print(settings.memory_budget)"
    assert int(subprocess.check_output([sys.executable, "-c", code])) == 2**30
