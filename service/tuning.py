"""Settings of the whole process that shorten a volume's way."""

import ctypes
import sys
from contextlib import suppress

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # glibc's numbers for mallopt


def tune_process() -> None:
    # Other threads hold the interpreter for this long at most while a volume waits for it.
    sys.setswitchinterval(0.0002)
    # Arrays freed after one volume are needed for the next, and fresh pages are slow to fault in.
    with suppress(AttributeError, OSError, TypeError):  # another C library
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_MMAP_THRESHOLD, 16 * 2**20)
        mallopt(_TRIM_THRESHOLD, 48 * 2**20)
