"""A run's end: all that its folder is written from, in a form that later volumes cannot change."""

from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from pathlib import Path

from boldstream.algorithms.arrays import F32, Bools
from boldstream.service.anatomy.results import Survey
from boldstream.service.runs.series import SeriesWriter
from boldstream.service.runs.snapshot import Snapshot
from boldstream.streaming import Map, Quality


@dataclass(frozen=True)
class FinalContrast:
    """``map`` takes about a second, for its p-values. ``images`` has other statistics by name."""

    map: Callable[[], Map]
    images: dict[str, F32]


@dataclass(frozen=True)
class FinalState:
    """Images are on the input's grid. ``quality`` has the first volumes' figures as revised."""

    run: Snapshot
    folder: Path
    quality: dict[int, Quality]
    contrasts: dict[str, FinalContrast]
    search: Bools | None
    series: SeriesWriter | None
    coregistration: Future[Survey] | None
