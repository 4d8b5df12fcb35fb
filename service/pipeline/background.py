"""A thread for a run's slow jobs."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from threading import Event
from typing import TypeVar

from boldstream.service.tuning import use_second_core

Result = TypeVar("Result")


class Background:
    """A `Defer` that runs its jobs in order, off the caller's thread.

    While the caller waits for one, as it does in a recovery, the jobs have its core too.
    """

    def __init__(self) -> None:
        self._awaited = Event()
        self._executor = ThreadPoolExecutor(
            1, "calibration", use_second_core, (self._awaited.is_set,)
        )

    def __call__(self, job: Callable[[], Result], /) -> Callable[[], Result]:
        future, awaited = self._executor.submit(job), self._awaited

        def result() -> Result:
            awaited.set()
            try:
                return future.result()
            finally:
                awaited.clear()

        return result

    def close(self) -> None:
        self._executor.shutdown(wait=False, cancel_futures=True)
