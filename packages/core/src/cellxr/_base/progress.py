"""One progress bar for the outermost long operation."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from cellxr._base.errors import printable
from cellxr._base.settings import settings

DELAY_SECONDS = 1.0
_inside_bar: ContextVar[bool] = ContextVar("inside_bar", default=False)


@contextmanager
def tracking(description: str, total: int | None, unit: str = "B") -> Iterator[Callable[[int], object]]:
    """Give a function that advances a bar, which shows if asked for and the work takes a while."""
    if not settings.progress or _inside_bar.get():
        yield lambda amount: None
        return
    from tqdm import tqdm

    token = _inside_bar.set(True)
    try:
        with tqdm(
            desc=printable(description),
            total=total,
            unit=unit,
            unit_scale=True,
            delay=DELAY_SECONDS,
            leave=False,
        ) as bar:
            yield bar.update
    finally:
        _inside_bar.reset(token)
