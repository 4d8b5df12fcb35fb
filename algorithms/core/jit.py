"""The one way in which kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# These let sums vectorise, and keep the meaning of NaN and infinity.
_REORDER = {"reassoc", "contract", "arcp", "nsz"}


def _compile(function: Function, fastmath: set[str] | bool) -> Function:
    options = {"nogil": True, "error_model": "numpy", "fastmath": fastmath}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no writable cache folder: compile at every start instead
        return cast(Function, numba.njit(**options)(function))


def kernel(function: Function) -> Function:
    """Compile and cache ``function``; it releases the GIL and may reorder arithmetic.

    Numba's cache misses changes to a callee in another file, so a kernel calls only kernels of
    its own module.
    """
    return _compile(function, _REORDER)


def exact_kernel(function: Function) -> Function:
    """Like `kernel`, with arithmetic rounded exactly as written."""
    return _compile(function, False)
