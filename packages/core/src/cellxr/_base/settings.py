"""How hard cellxr works the network, the cores and memory."""

from __future__ import annotations

import json
import os
import re
from dataclasses import dataclass, field, fields
from decimal import Decimal
from numbers import Integral
from typing import Any

from cellxr._base.errors import UsageError


def _usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return min(len(os.sched_getaffinity(0)), 16)
    return min(os.cpu_count() or 1, 16)


@dataclass
class Settings:
    concurrency: int = 64
    merge_gap: int = 256 << 10
    memory_budget: int = 128 << 20
    threads: int = field(default_factory=_usable_cores)
    retries: int = 4
    timeout: float = 20.0
    max_wait: float = 600.0
    progress: bool = False
    max_expansion: int = 250
    external_files: bool = False


settings = Settings()
_MAY_BE_ZERO = {"merge_gap", "retries", "max_wait"}
_SIZES = {"merge_gap", "memory_budget"}
_SIZE = re.compile(r"\s*(\d+\.?\d*|\.\d+)\s*(?:([kmgt])(i?))?b?\s*", re.I)
_KINDS: dict[str, tuple[type, ...]] = {"int": (int,), "float": (int, float), "bool": (bool,)}


class set_options:
    """Set options for this process, for good or inside a ``with`` block.

    Each can also be set in the environment, as ``CELLXR_CONCURRENCY=128`` for example.
    A size is a number of bytes, or text with a unit, such as ``"1GiB"`` or ``"500 MB"``.

    Args:
        concurrency: Requests in flight to one host (64).
        merge_gap: The most unwanted bytes fetched to save one request (256 KiB).
        memory_budget: Bytes in flight, and in the blocks of a streamed read (128 MiB).
        threads: Threads that decode (one per core, at most 16).
        retries: Further tries after a request fails in a way that may pass (4).
        timeout: Seconds of silence after which a request has failed (20).
        max_wait: Seconds that one read may spend waiting out a host's rate limit (600).
        progress: Whether long reads show a progress bar (False).
        max_expansion: How many times its size a file may unpack to, or take as labels (250).
        external_files: Whether a local HDF5 file may read the files that it links to (False).
    """

    def __init__(self, **options: Any) -> None:
        for name in _SIZES & options.keys():
            options[name] = in_bytes(options[name], f"option {name}")
        for name, value in options.items():
            _check(name, value)
        self._previous = {name: getattr(settings, name) for name in options}
        vars(settings).update(options)

    def __enter__(self) -> None:
        return None

    def __exit__(self, *exception: object) -> None:
        vars(settings).update(self._previous)


def in_bytes(size: int | str, name: str) -> int:
    """The bytes in a size such as 4096, "500 MB" or "1GiB". `name` is for the error message."""
    if isinstance(size, Integral) and not isinstance(size, bool):
        return int(size)
    if isinstance(size, str) and (match := _SIZE.fullmatch(size)):
        number, prefix, is_binary = match.groups()
        power = "kmgt".index(prefix.lower()) + 1 if prefix else 0
        return int(Decimal(number) * (1024 if is_binary else 1000) ** power)
    raise UsageError(f'{name} takes a number of bytes or a size such as "1GiB", not {size!r}')


def _check(name: str, value: Any) -> None:
    kinds = {option.name: str(option.type) for option in fields(Settings)}
    if name not in kinds:
        raise UsageError(f"there is no option {name!r}", remedy=f"Use {', '.join(kinds)}.")
    if type(value) not in _KINDS[kinds[name]]:
        raise UsageError(f"option {name} takes {kinds[name]}, not {value!r}")
    if kinds[name] != "bool" and not (value > 0 or (value == 0 and name in _MAY_BE_ZERO)):
        raise UsageError(f"option {name} must be positive, not {value!r}")


def _read_environment() -> None:
    for option in fields(Settings):
        if text := os.environ.get(f"CELLXR_{option.name.upper()}"):
            try:
                value = json.loads(text.lower())
            except ValueError:
                value = text
            if option.type == "bool" and value in (0, 1):
                value = bool(value)
            set_options(**{option.name: value})


_read_environment()
