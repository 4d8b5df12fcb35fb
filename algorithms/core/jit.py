"""The one way in which kernels are compiled."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

# These let sums vectorise, and keep the meaning of NaN and infinity.
_REORDER = {"reassoc", "contract", "arcp", "nsz"}
_KERNELS: list[Any] = []


def _compile(function: Function, fastmath: set[str] | bool) -> Function:
    options = {"nogil": True, "error_model": "numpy", "fastmath": fastmath}
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no writable cache folder: compile at every start instead
        compiled = numba.njit(**options)(function)
    _KERNELS.append(compiled)
    return cast(Function, compiled)


def kernel(function: Function) -> Function:
    """Compile and cache ``function``; it releases the GIL and may reorder arithmetic.

    Numba's cache misses changes to a callee in another file, so a kernel calls only kernels of
    its own module.
    """
    return _compile(function, _REORDER)


def exact_kernel(function: Function) -> Function:
    """Like `kernel`, with arithmetic rounded exactly as written."""
    return _compile(function, False)


def cache_folders() -> list[str]:
    """Where each kernel that has been imported is cached; empty for one that cannot be."""
    return [each.stats.cache_path or "" for each in _KERNELS]


def cache_folder() -> str:
    """A folder for other files that are worth keeping; empty if none can be written."""
    try:
        return str(numba.njit(cache=True)(cache_folder).stats.cache_path)
    except RuntimeError:
        return ""


@contextmanager
def reporting(tell: Callable[[str], None]) -> Iterator[None]:
    """Give ``tell`` a line for each kernel that has to be compiled, as the cache lacks it."""
    begun = set()

    class CompileListener(event.Listener):  # type: ignore[misc]
        def on_start(self, started: Any) -> None:
            if (which := started.data["dispatcher"]) in _KERNELS and which not in begun:
                begun.add(which)
                tell(f"compiling the numerical routines: {len(begun)} of {len(_KERNELS)} at most")

        def on_end(self, ended: Any) -> None:
            pass

    with event.install_listener("numba:compile", CompileListener()):
        yield
