"""One measurement and its targets."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

MB = 1e6


@dataclass(frozen=True)
class Case:
    name: str
    title: str
    task: str  # a function of the suite's ours.py, and of its peers.py
    file: str
    peer: str | None  # None: the peer reads the local file, only to give the right values
    engine: str = "anndata"
    peer_task: str | None = None  # if its name is not `task`, as when a task has several peers
    peer_file: str | None = None  # if the peer reads another input, such as its own format
    needs: tuple[str, ...] = ()  # modules without which the case is skipped
    limit: tuple[str, str] | None = None  # what nothing can beat: its title and its peers.py task
    size: str = "standard"
    remote: bool = False
    preloaded: bool = False  # each side's `load(job)` runs before the clock starts
    warm_up: bool = True
    env: dict[str, str] = field(default_factory=dict)
    tolerance: float = 1e-12  # relative; above this only where a side computes in float32

    min_speedup: float | None = None
    max_over_limit: float | None = None  # times the limit's seconds
    max_bytes: Callable[[Path], float] | None = None  # given the input's path
    max_memory: float | None = None
    max_compilations: int | None = None
    within: tuple[str, float] | None = None  # at most so many times the seconds of an earlier case

    suite: str = ""  # filled in when the case is found


def at_large_size(case: Case, *, linear: bool = False, **changes: object) -> Case:
    """The same at ten times the cells. If `linear`, it may take 12 times as long."""
    return replace(
        case,
        name=f"{case.name}-large",
        title=f"{case.title}, 10x the cells",
        size="large",
        within=(case.name, 12) if linear else None,
        **changes,
    )
