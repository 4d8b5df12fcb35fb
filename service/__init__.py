"""The service and its commands, and the same analysis for a notebook."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from boldstream.service.plugins.interface import PreprocessedVolume
    from boldstream.service.results.notebook import RunResults, analyze

__all__ = ["PreprocessedVolume", "RunResults", "analyze"]


def __getattr__(name: str) -> object:
    # The command must set NumPy's threads before it is imported, and `--help` must be quick.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = "plugins.interface" if name == "PreprocessedVolume" else "results.notebook"
    return getattr(import_module(f"{__name__}.{module}"), name)
