"""A linear decoder, and the causal steps around it that training and live runs share."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import softmax

from boldstream.algorithms.core.arrays import F32, F64, Bools
from boldstream.algorithms.core.lattice import Lattice
from boldstream.algorithms.core.resampling import Image, inverse, moved
from boldstream.algorithms.errors import InputError
from boldstream.algorithms.motion.between_runs import align

# A baseline that forgets faster would take a condition that lasts for drift.
_BASELINE_S = 300.0
_LEAST_COVERED = 0.8  # of a decoder's weight


@dataclass(frozen=True, eq=False)
class DecoderModel:
    """``weights[condition, voxel]`` are for the voxels at ``places``, in the reference's world.

    They apply to changes from the `Baseline`, in a run whose brain is scaled to 1000. The scores
    are smoothed with a time constant of ``smoothing_s``, and ``offsets`` are then added.
    """

    conditions: tuple[str, ...]
    reference: Image
    places: F64
    weights: F64
    offsets: F64
    smoothing_s: float


class Baseline:
    """Each voxel's mean over the earlier volumes, in which the oldest fade after some minutes."""

    def __init__(self, tr: float) -> None:
        self._least_rate = -math.expm1(-tr / _BASELINE_S)
        self._mean: F32 | None = None
        self._count = 0

    def change(self, values: F32) -> F32:
        """How the next volume differs from the baseline, which then takes it in."""
        if self._mean is None:
            self._mean = values.astype(np.float32)
        self._count += 1
        change = values - self._mean
        self._mean += np.float32(max(1 / self._count, self._least_rate)) * change
        return change


class RecentScores:
    """An exponential average over time. It starts at zero, which favours no condition."""

    def __init__(self, smoothing_s: float) -> None:
        self._smoothing_s = smoothing_s
        self._time: float | None = None
        self._mean: F64 = np.zeros(1)

    def add(self, scores: F64, time: float, tr: float) -> F64:
        kept = 0.0
        if self._smoothing_s:
            # After a gap the old scores have faded, but one volume counts for no more than one.
            step = math.exp(-tr / self._smoothing_s)
            gap = tr if self._time is None else time - self._time
            kept, scores = math.exp(-gap / self._smoothing_s), (1 - step) * scores
        self._time, self._mean = time, kept * self._mean + scores
        return self._mean


def interpolation(places: F64, lattice: Lattice, affine: F64) -> tuple[Any, Bools]:
    """A sparse matrix from a lattice's values to those at ``places``, and which places it has.

    It is trilinear among the lattice's own voxels, so it also serves a single slice.
    """
    voxels = moved(inverse(affine), places)
    low = np.floor(voxels).astype(np.int64)
    numbers = lattice.image(np.arange(1, lattice.count + 1))
    columns, shares = np.zeros((len(places), 8), np.int64), np.zeros((len(places), 8))
    for corner, step in enumerate(np.ndindex(2, 2, 2)):
        at = low + step
        within = ((at >= 0) & (at < numbers.shape)).all(axis=1)
        columns[within, corner] = numbers[tuple(at[within].T)]
        shares[:, corner] = (1 - np.abs(voxels - at)).prod(axis=1) * (columns[:, corner] > 0)
    total = shares.sum(axis=1)
    covered = total >= 0.4
    shares *= (covered / np.maximum(total, 1e-9))[:, None]
    parts = shares.ravel(), np.maximum(columns - 1, 0).ravel(), 8 * np.arange(len(places) + 1)
    return sparse.csr_array(parts, (len(places), lattice.count), np.float32), covered


class AlignedDecoder:
    """A model brought onto a run's lattice. Making one takes a second or two for a whole brain.

    Raises InputError if the run shows another head, or lacks the voxels that the model needs.
    """

    def __init__(self, model: DecoderModel, reference: Image, lattice: Lattice, tr: float) -> None:
        places = moved(align(model.reference, reference), model.places)
        matrix, covered = interpolation(places, lattice, reference.affine)
        size = np.linalg.norm(model.weights, axis=0)
        if size[covered].sum() < _LEAST_COVERED * size.sum():
            share = size[covered].sum() / size.sum()
            raise InputError(f"the run's slices and mask hold only {share:.0%} of what it reads")
        weights: NDArray[Any] = matrix.T @ model.weights.T
        self._voxels = np.flatnonzero(weights.any(axis=1))
        self._weights, self._offsets = weights[self._voxels], model.offsets
        self._recent, self._tr = RecentScores(model.smoothing_s), tr

    def probabilities(self, index: int, change: F32) -> F64:
        """Each condition's probability, given the next sound volume's change from its baseline."""
        scores = np.einsum("v,vc->c", change[self._voxels], self._weights)
        return np.asarray(
            softmax(self._recent.add(scores, index * self._tr, self._tr) + self._offsets)
        )
