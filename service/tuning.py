"""Settings of the whole process that shorten a volume's way."""

import ctypes
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from boldstream.algorithms.sharing import Job, helper

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # glibc's numbers for mallopt


def tune_process() -> None:
    """Call from the thread that takes the volumes."""
    use_second_core()
    # Other threads hold the interpreter for this long at most while a volume waits for it.
    sys.setswitchinterval(0.0002)
    # Arrays freed after one volume are needed for the next, and fresh pages are slow to fault in.
    with suppress(AttributeError, OSError, TypeError):  # another C library
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_MMAP_THRESHOLD, 16 * 2**20)
        mallopt(_TRIM_THRESHOLD, 48 * 2**20)


def use_second_core() -> None:
    """Give the calling thread a helper for its kernels."""
    thread = ThreadPoolExecutor(1, "helper")

    def start(job: Job) -> Job:
        future = thread.submit(job)
        # If the other core was too busy to begin, waiting for it would only cost time.
        return lambda: job() if future.cancel() else future.result()

    helper.set(start)
