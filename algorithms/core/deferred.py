"""Slow jobs that may run beside the volumes, without changing any result."""

from collections.abc import Callable
from typing import Protocol, TypeVar

Result = TypeVar("Result")


class Defer(Protocol):
    """Starts a job, after all earlier ones, and gives back a function that waits for its result."""

    def __call__(self, job: Callable[[], Result], /) -> Callable[[], Result]: ...


def at_once(job: Callable[[], Result]) -> Callable[[], Result]:
    """Run a job now: the `Defer` that needs no thread."""
    result = job()
    return lambda: result


class Unread(list[Callable[[], None]]):
    """Jobs that have no result, but may have failed."""
