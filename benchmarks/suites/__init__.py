"""Each folder here is a suite of measurements, and is found by itself. It has three modules.

`cases` has `CASES`, a list of `benchmarks.case.Case`, and `INPUTS`, a dict from a file's name to a
function `write(adata, path)` that makes it from the synthetic data of the size being measured.
A case may use any suite's inputs. `ours` and `peers` each have a function for every case's task,
which takes a `benchmarks.job.Job` and returns the values that the two sides must agree on.
"""

import pkgutil
from collections.abc import Callable
from dataclasses import replace
from importlib import import_module
from typing import Any

from benchmarks.case import Case


def _suites() -> dict[str, Any]:
    names = sorted(
        (module.name for module in pkgutil.iter_modules(__path__) if module.ispkg),
        key=lambda name: (name != "basics", name),
    )
    return {name: import_module(f"{__name__}.{name}.cases") for name in names}


def all_cases() -> list[Case]:
    return [replace(case, suite=name) for name, suite in _suites().items() for case in suite.CASES]


def all_inputs() -> dict[str, Callable[..., None]]:
    return {name: write for suite in _suites().values() for name, write in suite.INPUTS.items()}
