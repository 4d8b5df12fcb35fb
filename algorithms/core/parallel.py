"""Work in two parts, one of which the caller may have done on another core.

The parts are the same with or without a helper, so the results are too.
"""

from collections.abc import Callable
from contextvars import ContextVar
from functools import partial
from typing import TypeVar

Result = TypeVar("Result")
Job = Callable[[], object]

# Starts a job, and gives back a function that returns once it is done. Each thread has its own.
helper: ContextVar[Callable[[Job], Job] | None] = ContextVar("helper", default=None)

_WORTH_SHARING = 100_000  # voxels; with fewer, waking a helper takes longer than the work


def beside(own: Callable[[], Result], other: Job, voxels: int) -> Result:
    """Do two independent jobs, and return the first one's result."""
    start = helper.get() if voxels >= _WORTH_SHARING else None
    finish = start(other) if start else other
    try:
        return own()
    finally:
        finish()


def in_halves(job: Callable[[int, int], object], voxels: int, maps: int = 1) -> None:
    """Call ``job(start, stop)`` for ranges that together cover the voxels of so many maps."""
    if maps * voxels < _WORTH_SHARING:
        job(0, voxels)
    else:
        middle = voxels // 2048 * 1024
        beside(partial(job, middle, voxels), partial(job, 0, middle), maps * voxels)
