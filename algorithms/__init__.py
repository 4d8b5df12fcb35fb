"""Arrays in, arrays out: no sockets, files, threads, clocks or logging."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from boldstream.algorithms.clustering.contextual import contextual_clustering

__all__ = ["contextual_clustering"]


def __getattr__(name: str) -> object:
    # Imported on demand, so that a sender or client does not wait for numba to load.
    if name == "contextual_clustering":
        from boldstream.algorithms.clustering.contextual import contextual_clustering

        return contextual_clustering
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
