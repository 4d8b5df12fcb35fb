"""The recent past of a run, made coarse in space and time so that it stays small."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth

from boldstream.algorithms.core.arrays import F32, F64, Bools
from boldstream.algorithms.core.lattice import Lattice
from boldstream.algorithms.glm.batch import drift_columns

_MOST_CELLS = 10_000
_FEWEST_CELLS = 1000
_SAMPLE_SECONDS = 1.5  # at the least; quicker volumes are averaged
_MOST_SAMPLES = 400
_FEWEST_TOP = 4


@dataclass(frozen=True)
class CellSeries:
    """``percent[sample, cell]`` at rising ``times`` (s).

    ``nuisance`` is an orthonormal basis of the drift and the confounds.
    """

    cells: Lattice
    times: F64
    percent: F32
    nuisance: F64

    def only(self, kept: Bools) -> "CellSeries":
        if kept.all():
            return self
        nuisance = orth(self.nuisance[kept], 1e-6) if kept.any() else self.nuisance[kept]
        return CellSeries(self.cells, self.times[kept], self.percent[kept], nuisance)

    def moved(self, seconds: float) -> "CellSeries":
        return CellSeries(self.cells, self.times + seconds, self.percent, self.nuisance)


class CellSample(NamedTuple):
    """The mean of some volumes in a row."""

    number: int
    volumes: int
    time: float
    cells: F32
    confounds: F64


class CellHistory:
    """The last ten minutes or more, as the means of cubes of voxels."""

    def __init__(self, lattice: Lattice, tr: float, high_pass: float | None) -> None:
        self._tr = tr
        self._high_pass = high_pass
        cubes = lattice.coordinates(np.arange(lattice.count)) // _side(lattice.count)
        occupied = np.zeros(cubes.max(axis=0) + 1, bool)
        occupied[*cubes.T] = True
        self._cells = Lattice(occupied)
        self._cell = self._cells.image(np.arange(self._cells.count))[*cubes.T]
        self._sizes = np.bincount(self._cell)
        self._per_sample = math.ceil(_SAMPLE_SECONDS / tr - 1e-9)
        self._samples: deque[CellSample] = deque(maxlen=_MOST_SAMPLES)
        self._lost: Bools | None = None

    def add(self, index: int, values: F32, confounds: F64, lost: Bools | None) -> None:
        """Take the next fitted volume. ``lost`` voxels have left the field of view."""
        self._lost = lost
        cells = (np.bincount(self._cell, values) / self._sizes).astype(np.float32)
        new = CellSample(index // self._per_sample, 1, (index + 0.5) * self._tr, cells, confounds)
        if self._samples and self._samples[-1].number == new.number:
            new = _with_one_more(self._samples.pop(), new)
        self._samples.append(new)

    def cells_of(self, voxels: Bools | None) -> Bools:
        """The cells that hold any of these voxels; with None, all."""
        if voxels is None:
            return np.ones(len(self._sizes), bool)
        return np.bincount(self._cell, voxels) > 0

    def series(self) -> Callable[[], CellSeries]:
        """A job for any thread that gives the series as of now. A lost cell is 0 throughout."""
        return partial(self._series, list(self._samples), self._lost)

    def _series(self, samples: list[CellSample], lost: Bools | None) -> CellSeries:
        times = np.array([sample.time for sample in samples])
        cells = np.array([sample.cells for sample in samples])
        confounds = np.array([sample.confounds for sample in samples])
        mean = cells.mean(axis=0)
        usable = mean > 0
        if lost is not None:
            usable &= ~self.cells_of(lost)
        percent = (cells - mean) * (100 / np.where(usable, mean, np.inf))
        nuisance = np.hstack([drift_columns(times, self._high_pass), confounds])
        return CellSeries(self._cells, times, percent, orth(nuisance / lengths(nuisance)))


def _with_one_more(old: CellSample, new: CellSample) -> CellSample:
    share = 1 / (old.volumes + 1)
    return CellSample(
        old.number,
        old.volumes + 1,
        old.time + share * (new.time - old.time),
        old.cells + np.float32(share) * (new.cells - old.cells),
        old.confounds + share * (new.confounds - old.confounds),
    )


def lengths(columns: F32 | F64) -> F64:
    """Of each column. One of zeros stays zeros when it is divided by this."""
    found = np.linalg.norm(columns, axis=0)
    return np.where(found > 0, found, 1)


def top_count(within: Bools, share: float) -> int:
    """A ``share`` of the brain's cells, but only a part of those ``within`` which one seeks."""
    wanted = min(round(share * len(within)), int(within.sum()) // 3)
    return min(max(wanted, _FEWEST_TOP), int(within.sum()))


def _side(voxels: int) -> int:
    """Of a cell, in voxels. Two is the usual; a small brain keeps its voxels."""
    if voxels < 2 * _FEWEST_CELLS:
        return 1
    return max(2, math.ceil((voxels / _MOST_CELLS) ** (1 / 3)))
