"""How the process uses its cores and its memory."""

import ctypes
import gc
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from boldstream.algorithms.sharing import Job, helper

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8  # glibc's numbers for mallopt


def tune_process() -> None:
    """Call from the thread that takes the volumes."""
    use_second_core()
    # Other threads hold the interpreter for this long at most while a volume waits for it.
    sys.setswitchinterval(0.0002)
    # Arrays freed after one volume are needed for the next, and fresh pages are slow to fault in.
    _glibc("mallopt", _MMAP_THRESHOLD, 16 * 2**20)
    _glibc("mallopt", _TRIM_THRESHOLD, 48 * 2**20)
    _glibc("mallopt", _ARENA_MAX, 4)


def release_memory() -> None:
    """Give back what finished runs held. Arrays are too few to prompt a collection themselves."""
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
