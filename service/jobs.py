"""The one way to have something slow done beside the volumes.

Whoever needs a result says so again and again with `Jobs.want`, and gets the same future each time.
Nobody waits for it: a caller looks whether it is done, and else asks again later. What nobody has
wanted since the last `sweep` is cancelled, or its result is let go.

Each lane has threads of its own, so that no long job holds up one of another kind.
"""

import logging
import queue
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

from boldstream.algorithms.errors import InputError
from boldstream.service.runtime import lower_priority

log = logging.getLogger(__name__)

Result = TypeVar("Result")
Lane = Literal["urgent", "anatomy", "slow"]

# Registrations build on one another, so they keep their order.
_THREADS: dict[Lane, int] = {"urgent": 2, "anatomy": 1, "slow": 3}
_MOST_KEPT = 256

_Task = tuple[Future[Any], Callable[[], object]]


@dataclass
class _Wanted:
    future: Future[Any]
    is_kept: bool
    is_wanted: bool = True


class Jobs:
    """Hold the session's lock for every call. The threads never hold up a shutdown."""

    def __init__(self) -> None:
        self._wanted: dict[Hashable, _Wanted] = {}
        self._lanes: dict[Lane, queue.SimpleQueue[_Task | None]] = {}
        self._is_closed = False

    def want(
        self, key: Hashable, work: Callable[[], Result], lane: Lane, keep: bool = False
    ) -> Future[Result]:
        """The future of the job that ``key`` stands for. A result to ``keep`` outlasts sweeps."""
        wanted = self._wanted.pop(key, None) or _Wanted(self.start(work, lane), keep)
        wanted.is_wanted = True
        self._wanted[key] = wanted
        return wanted.future

    def start(self, work: Callable[[], Result], lane: Lane) -> Future[Result]:
        """Start a job whose future the caller holds. After `close` it stays pending."""
        future: Future[Result] = Future()
        if not self._is_closed:
            self._lane(lane).put((future, work))
        return future

    def sweep(self) -> None:
        """Call after each round in which all who need something have said so."""
        kept = [key for key, wanted in self._wanted.items() if wanted.is_kept]
        too_old = set(kept[:-_MOST_KEPT])
        for key, wanted in list(self._wanted.items()):
            if key in too_old or not (wanted.is_wanted or wanted.is_kept):
                self.forget(key)
            wanted.is_wanted = False

    def forget(self, key: Hashable) -> None:
        if wanted := self._wanted.pop(key, None):
            wanted.future.cancel()

    def forget_kept(self) -> None:
        for key in [key for key, wanted in self._wanted.items() if wanted.is_kept]:
            self.forget(key)

    def close(self) -> None:
        """Begin no more jobs."""
        self._is_closed = True
        for lane, tasks in self._lanes.items():
            for _ in range(_THREADS[lane]):
                tasks.put(None)

    def _lane(self, lane: Lane) -> "queue.SimpleQueue[_Task | None]":
        if lane not in self._lanes:
            self._lanes[lane] = queue.SimpleQueue()
            for _ in range(_THREADS[lane]):
                threading.Thread(target=self._work, args=[lane], name=lane, daemon=True).start()
        return self._lanes[lane]

    def _work(self, lane: Lane) -> None:
        if lane != "urgent":
            lower_priority()
        while (task := self._lanes[lane].get()) and not self._is_closed:
            _do(*task)
            del task  # it may hold a run


def _do(future: Future[Any], work: Callable[[], object]) -> None:
    if not future.set_running_or_notify_cancel():
        return
    try:
        future.set_result(work())
    except Exception as error:
        if not isinstance(error, InputError):
            log.exception("a background job failed")
        future.set_exception(error)
