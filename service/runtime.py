"""How the process uses its threads, its cores and its memory."""

import ctypes
import gc
import logging
import os
import sys
import threading
import time
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from boldstream.algorithms.core.parallel import Job, helper
from boldstream.algorithms.errors import InputError

log = logging.getLogger(__name__)

Result = TypeVar("Result")

_REST = 3.0  # times as long as a job took, before it is done again
_MOST_KEPT = 16
_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8  # glibc's numbers for mallopt
ORIGIN = time.time() - time.monotonic()  # the wall clock's time at the machine's start, as of ours


def steady_time() -> float:
    """The wall clock as it was when we started, running on without any of its later steps."""
    return ORIGIN + time.monotonic()


def boot_id() -> str | None:
    """The same in all processes that share the count of `time.monotonic`."""
    with suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    return None


def tune_process() -> None:
    """Tune the interpreter and the allocator for low latency. Call from the volumes' thread."""
    use_second_core()
    # Other threads hold the interpreter for this long at most while a volume waits for it.
    sys.setswitchinterval(0.0002)
    # Arrays freed after one volume are needed for the next, and fresh pages are slow to fault in.
    _glibc("mallopt", _MMAP_THRESHOLD, 16 * 2**20)
    _glibc("mallopt", _TRIM_THRESHOLD, 48 * 2**20)
    _glibc("mallopt", _ARENA_MAX, 4)


def release_memory() -> None:
    """Free what finished runs held. Their few, large arrays would not trigger a collection."""
    gc.collect()
    _glibc("malloc_trim", 0)


def use_second_core(free: Callable[[], bool] = lambda: True) -> None:
    """Give the calling thread a helper for its kernels, whenever that core is ``free``."""
    thread = ThreadPoolExecutor(1, "helper")

    def start(job: Job) -> Job:
        if not free():
            return job
        future = thread.submit(job)
        # If the other core was too busy to begin, waiting for it would only cost time.
        return lambda: job() if future.cancel() else future.result()

    helper.set(start)


def _glibc(function: str, *arguments: int) -> None:
    with suppress(AttributeError, OSError, TypeError):  # another C library
        getattr(ctypes.CDLL(None), function)(*arguments)


def lower_priority() -> None:
    """Lower this thread's priority a little, where threads have their own.

    Much lower, and another program would keep it waiting while it holds the interpreter's lock,
    and the volumes with it.
    """
    with suppress(OSError):
        if os.uname().sysname == "Linux":
            usual = os.getpriority(os.PRIO_PROCESS, os.getpid())
            os.setpriority(os.PRIO_PROCESS, threading.get_native_id(), usual + 2)


@dataclass
class _Request:
    job: Callable[[], Any]
    asked: Hashable
    answered: Hashable = None
    answer: Any = None
    error: InputError | None = None
    due: float = 0.0
    pinned: bool = False


class LatestJobWorker:
    """Runs slow jobs at a low priority, each only for the latest version that was asked.

    ``changed`` is called after each answer, and `answers` counts them.
    """

    def __init__(self, changed: Callable[[], None]) -> None:
        self._changed, self._wake = changed, threading.Condition()
        self._requests: dict[Hashable, _Request] = {}
        self._closing = False
        self.answers = 0
        threading.Thread(target=self._work, name="secondary", daemon=True).start()

    def ask(
        self,
        key: Hashable,
        version: Hashable,
        make: Callable[[], Callable[[], Result]],
        pinned: bool = False,
    ) -> Result | None:
        """The latest answer, which may be for an earlier ``version``. It never waits.

        ``make`` is called once for a key, so the job that it returns can keep state. Of the
        keys that were never ``pinned``, only the latest few are remembered.
        """
        with self._wake:
            request = self._requests.pop(key, None) or _Request(make(), version)
            self._requests[key], request.asked = request, version
            request.pinned |= pinned
            if not request.pinned:
                for old in [k for k, q in self._requests.items() if not q.pinned][:-_MOST_KEPT]:
                    del self._requests[old]
            if request.asked != request.answered:
                self._wake.notify()
        if request.error:
            raise InputError(str(request.error))
        answer: Result | None = request.answer
        return answer

    def keep(self, wanted: Callable[[Any], bool]) -> None:
        """Forget the other keys, and so free their memory."""
        with self._wake:
            self._requests = {k: q for k, q in self._requests.items() if wanted(k)}

    def close(self) -> None:
        with self._wake:
            self._closing = True
            self._wake.notify()

    def _work(self) -> None:
        lower_priority()
        while request := self._next():
            version, began = request.asked, time.monotonic()
            try:
                request.answer, request.error = request.job(), None
            except InputError as error:
                request.error = InputError(str(error))
            except Exception as error:
                log.exception("a background job failed")
                request.error = InputError(f"it failed: {error}")
            request.answered = version
            request.due = time.monotonic() + min(_REST * (time.monotonic() - began), 10.0)
            self.answers += 1
            del request
            self._changed()

    def _next(self) -> _Request | None:
        with self._wake:
            while not self._closing:
                pending = (q for q in self._requests.values() if q.asked != q.answered)
                first = min(pending, key=lambda q: q.due, default=None)
                if first and first.due <= time.monotonic():
                    return first
                self._wake.wait(first.due - time.monotonic() if first else None)
        return None


class CalibrationThread:
    """A `Defer` that runs its jobs in order, off the caller's thread.

    While the caller waits for one, as it does in a recovery, the jobs have its core too.
    """

    def __init__(self) -> None:
        self._awaited, self._held_up = threading.Event(), False
        self._executor = ThreadPoolExecutor(
            1, "calibration", use_second_core, (self._awaited.is_set,)
        )

    def __call__(self, job: Callable[[], Result], /) -> Callable[[], Result]:
        future, awaited, asker = self._executor.submit(job), self._awaited, threading.get_ident()

        def result() -> Result:
            if future.done():
                return future.result()
            if threading.get_ident() == asker:
                self._held_up = True
            awaited.set()
            try:
                return future.result()
            finally:
                awaited.clear()

        return result

    def held_up(self) -> bool:
        """Whether, since the last call, a thread has had to wait for a job that it started."""
        held_up, self._held_up = self._held_up, False
        return held_up

    def close(self) -> None:
        self._executor.shutdown(wait=False, cancel_futures=True)
