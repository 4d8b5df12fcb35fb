"""The part of a map that the whole brain shares, such as that of breathing with the task."""

from dataclasses import dataclass, replace

import numpy as np

from boldstream.algorithms.core.arrays import F32, F64, Ints
from boldstream.algorithms.core.jit import exact_kernel
from boldstream.algorithms.glm.contrasts import Contrast
from boldstream.algorithms.glm.model import RecursiveGlm

_SAMPLE = 1024  # voxels
_ROUNDS = 4
_OUTLIER = 3.5  # standard deviations, from which a voxel counts as local and has no weight
_SD_PER_MAD = 1.4826
_LEAST_PERCENT = 0.3  # any large response spreads this far, through veins and arousal
SUSPECTED, CERTAIN = 2.0, 3.5  # strengths


@dataclass(frozen=True)
class GlobalEffect:
    """The typical voxel's ``percent`` change, and its size ``z`` among the surrogates'."""

    percent: float
    z: float

    @property
    def strength(self) -> float:
        """``z``, or 0 for a change that is too small to matter."""
        return self.z if abs(self.percent) >= _LEAST_PERCENT else 0.0


def sample_of(voxels: int) -> Ints:
    """Some voxels from all over the brain, always the same ones."""
    chosen = np.random.default_rng(3).choice(voxels, min(voxels, _SAMPLE), replace=False)
    return np.sort(chosen)


def global_percent(model: RecursiveGlm, contrast: Contrast) -> float:
    """A contrast's median percent change; for an F contrast, the largest of its rows'."""
    sample = sample_of(model.lattice.count)
    rows = (replace(contrast, rows=(row,), is_f=False) for row in contrast.rows)
    changes = (model.percent_change(row, sample) for row in rows)
    return max((float(np.median(c)) for c in changes if c is not None), key=abs, default=0.0)


class GlobalFit:
    """Fits each map of ``scores[maps, sample]`` as ``level + slope * (sensitivity - 1)``, robustly.

    ``sensitivity`` is each voxel's score for one and the same percent change, and 0 where a voxel
    has no statistic. So the fit covers a change that is even in percent, and one that is even in
    units of noise, as that of breathing nearly is. ``spreads`` are the SDs of what it leaves.
    """

    def __init__(self, scores: F32, sensitivity: F32, sample: Ints) -> None:
        known = sensitivity[sample] > 0
        sample = sample[known]
        self._sensitivity = sensitivity
        self._typical = float(np.median(sensitivity[sample])) if len(sample) else 1.0
        pattern = sensitivity[sample].astype(np.float64) / self._typical - 1
        fits = _biweight(np.ascontiguousarray(scores[:, known], np.float64), pattern)
        self.levels, self._slopes, self.spreads = fits.T

    def shared(self, row: int) -> F32:
        """The fitted part of one map."""
        level, slope = self.levels[row], self._slopes[row]
        return _line(
            self._sensitivity, np.float32(slope / self._typical), np.float32(level - slope)
        )


@exact_kernel
def _line(x: F32, slope: np.float32, level: np.float32) -> F32:
    """``slope * x + level``, and 0 where x is."""
    line = np.empty_like(x)
    for v in range(len(x)):
        line[v] = x[v] * slope + (level if x[v] > 0 else np.float32(0))
    return line


@exact_kernel
def _median(values: F64) -> float:
    """Narrows in by counting, which vectorises, and then sorts the few that are left."""
    low, high, count = values.min(), values.max(), len(values)
    if not np.isfinite(low + high):
        return float(np.median(values))
    below, upto = 0, count  # how many lie under low, and how many do not pass high
    for _ in range(12):
        middle, under = (low + high) / 2, 0
        for value in values:
            under += value < middle
        if under <= (count - 1) // 2:
            low, below = middle, under
        elif under > count // 2:
            high, upto = middle, under
        else:
            break
        if upto - below < 24:
            break
    left = np.sort(values[(values >= low) & (values <= high)])
    return float(left[(count - 1) // 2 - below] + left[count // 2 - below]) / 2


@exact_kernel
def _biweight(maps: F64, x: F64) -> F64:
    """Each map's level, slope and spread, by Tukey's biweight from a start at its median."""
    fits = np.zeros((len(maps), 3))
    for row in range(len(maps) if len(x) else 0):
        y = maps[row]
        level, slope, spread = _median(y), 0.0, 0.0
        for _ in range(_ROUNDS):
            errors = y - level - slope * x
            spread = _SD_PER_MAD * _median(np.abs(errors))
            total = sx = sxx = sy = sxy = 0.0
            for v in range(len(x)):
                weight = max(1 - (errors[v] / (_OUTLIER * spread + 1e-12)) ** 2, 0.0) ** 2
                total, sx, sxx = total + weight, sx + weight * x[v], sxx + weight * x[v] ** 2
                sy, sxy = sy + weight * y[v], sxy + weight * x[v] * y[v]
            # The small ridge keeps the slope at 0 where all voxels are equally sensitive.
            slope = (sxy - sx * sy / total) / (sxx - sx * sx / total + 1e-3 * total)
            level = (sy - slope * sx) / total
        fits[row, 0], fits[row, 1], fits[row, 2] = level, slope, spread
    return fits
