"""What a lab's analysis is given, and what it may return. See docs/guides/own-analysis.md."""

import importlib
import importlib.util
import inspect
import numbers
import reprlib
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np

from boldstream.algorithms.core.arrays import F32, F64, Bools
from boldstream.algorithms.glm.events import Event

Values = dict[str, float | None]

MOST_NAMES = 32
_LONGEST_NAME = 40
_LARGEST = 1e30


@dataclass(frozen=True, eq=False)
class PreprocessedVolume:
    """What an analysis's ``measure`` is given. It is the analysis's own copy, to keep or change.

    Parameters
    ----------
    index : int
        The volume's number in the run, from 0. It began ``index * tr`` seconds into the run.
    tr : float
        The repetition time, in seconds.
    data : ndarray of float32, shape (x, y, z)
        The volume as the model gets it, on the input's grid: moved onto the reference, with any
        smoothing and scaling of the protocol. It is about 1000 in the brain, and 0 outside.
    mask : ndarray of bool, shape (x, y, z)
        The brain.
    affine : ndarray, shape (4, 4)
        Maps voxel indices to RAS+ mm.
    confounds : dict of str to float
        ``trans_x`` to ``rot_z`` in mm and radians, ``framewise_displacement``, ``dvars`` and
        ``global_signal``.
    events : tuple of Event
        The run's events as far as they are known, with those that are still to come.
    excluded : str or None
        Why the model leaves this volume out, such as "motion"; None for a sound volume.
    """

    index: int
    tr: float
    data: F32
    mask: Bools
    affine: F64
    confounds: dict[str, float]
    events: tuple[Event, ...]
    excluded: str | None


class PluginError(Exception):
    """Why an analysis cannot go on, in words that follow "it". ``trace`` is for the log."""

    def __init__(self, reason: str, trace: str = "") -> None:
        super().__init__("".join(c if c.isprintable() else " " for c in reason[:300]))
        self.trace = trace


def split(target: str) -> tuple[str, str]:
    """The file or module of a target, and the class in it, which may be left out."""
    place, colon, name = target.rpartition(":")
    return (place, name) if colon and not target.endswith(".py") else (target, "")


def load(target: str) -> Any:
    """Import the class that ``FILE.py``, ``FILE.py:CLASS`` or ``MODULE:CLASS`` names."""
    place, name = split(target)
    module = _import_file(Path(place)) if place.endswith(".py") else importlib.import_module(place)
    if name:
        return reduce(getattr, name.split("."), module)
    own = [
        each
        for _, each in inspect.getmembers(module, inspect.isclass)
        if each.__module__ == module.__name__ and hasattr(each, "measure")
    ]
    if len(own) != 1:
        raise PluginError(f"has {len(own)} classes with a method measure; name one, as FILE:CLASS")
    return own[0]


def instantiate(analysis: Any) -> Any:
    """An object for one run, from a class. One that is ready made is used as it is."""
    made = analysis() if inspect.isclass(analysis) else analysis
    if not callable(getattr(made, "measure", None)):
        raise PluginError("is not a class with a method measure(self, volume)")
    return made


def protocols_of(analysis: Any) -> list[str] | None:
    """The names of the protocols to which an analysis limits itself, if it does."""
    names = getattr(analysis, "protocols", None)
    return None if names is None else [names] if isinstance(names, str) else list(map(str, names))


def checked(result: object) -> Values:
    """What ``measure`` returned as plain numbers, or PluginError."""
    if result is None:
        return {}
    if not isinstance(result, Mapping):
        raise PluginError(f"returned a {type(result).__name__}, not a dict of numbers by name")
    if len(result) > MOST_NAMES:
        raise PluginError(f"returned {len(result)} names, and the most is {MOST_NAMES}")
    return {_name(name): _number(name, value) for name, value in result.items()}


def _name(name: object) -> str:
    if not (isinstance(name, str) and name.isidentifier() and len(name) <= _LONGEST_NAME):
        raise PluginError(
            f"returned the name {reprlib.repr(name)}; a name has up to {_LONGEST_NAME} letters, "
            "digits and underscores, and does not begin with a digit"
        )
    return str(name)


def _number(name: str, value: object) -> float | None:
    if isinstance(value, np.ndarray | np.generic) and value.ndim == 0:
        value = value.item()
    if value is None:
        return None
    if not isinstance(value, numbers.Real):
        raise PluginError(f"returned a {type(value).__name__} for {name}, not one number")
    if not abs(number := float(value)) < _LARGEST:
        raise PluginError(f"returned {number:g} for {name}; return None where there is no value")
    return number


def _import_file(path: Path) -> Any:
    # Its own name could hide a module that is in use, as signal.py would.
    spec = importlib.util.spec_from_file_location(f"_analysis_{path.stem}", path)
    assert spec and spec.loader
    sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
    sys.path.append(str(path.parent))  # for the files beside it
    spec.loader.exec_module(module)
    return module
