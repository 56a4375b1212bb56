"""One progress bar for the outermost long operation."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from cellxr._base.errors import printable
from cellxr._base.settings import settings

DELAY_SECONDS = 1.0
#: Where no bar is shown, a longer wait than this is logged, as it would look like a hang.
LONG_WAIT_SECONDS = 10.0
#: The bar that is showing, and whether the reads below it add their bytes to it.
_outer: ContextVar[tuple[Any, bool] | None] = ContextVar("outer_bar", default=None)


def _ignore(amount: int) -> None:
    pass


@contextmanager
def tracking(
    description: str, total: int | None, unit: str = "B", *, sums_inner: bool = False
) -> Iterator[Callable[[int], object]]:
    """Give a function that advances a bar, which shows if asked for and the work takes a while."""
    if not settings.progress:
        yield _ignore
    elif (outer := _outer.get()) is not None:
        bar, is_shared = outer
        if is_shared and unit == "B" and total:
            bar.total = (bar.total or 0) + total
        yield bar.update if is_shared and unit == "B" else _ignore
    else:
        from tqdm import tqdm

        style = {"unit": unit, "unit_scale": True, "delay": DELAY_SECONDS, "leave": False}
        with tqdm(desc=printable(description), total=total, **style) as bar:
            token = _outer.set((bar, sums_inner))
            try:
                yield bar.update
            finally:
                _outer.reset(token)


@contextmanager
def noting_wait(reason: str, seconds: float) -> Iterator[None]:
    """Say in the progress bar why nothing moves during the block."""
    note = printable(f"{reason}: waiting {seconds:.0f} s")
    if not settings.progress or seconds < DELAY_SECONDS:
        if seconds > LONG_WAIT_SECONDS:
            logging.getLogger("cellxr").warning(note)
        yield
        return
    with tracking("opening", None):
        outer = _outer.get()
        assert outer is not None
        bar = outer[0]
        bar.delay = 0
        bar.set_postfix_str(note)
        try:
            yield
        finally:
            bar.set_postfix_str("")
