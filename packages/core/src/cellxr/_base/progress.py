"""One progress bar for the outermost long operation."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from cellxr._base.errors import printable
from cellxr._base.settings import settings

DELAY_SECONDS = 1.0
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
