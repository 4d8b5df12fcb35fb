"""A thread for a run's slow jobs."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Result = TypeVar("Result")


class Background:
    """A `Defer` that runs its jobs in order, off the caller's thread."""

    def __init__(self) -> None:
        self._executor = ThreadPoolExecutor(1, "calibration")

    def __call__(self, job: Callable[[], Result], /) -> Callable[[], Result]:
        return self._executor.submit(job).result

    def close(self) -> None:
        self._executor.shutdown(wait=False, cancel_futures=True)
