"""How well known movements of a real volume are recovered."""

from collections.abc import Iterator

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from boldstream.algorithms.core.arrays import F32, F64
from boldstream.algorithms.motion.corrector import MotionCorrector
from boldstream.algorithms.motion.mask import brain_mask
from boldstream.algorithms.motion.rigid import field_of_view_centre, rigid_matrix

_LARGEST = np.array([2.0] * 3 + [np.radians(2.0)] * 3)
_NOISE = 0.015


def moved(volume: F32, affine: F64, parameters: F64) -> F32:
    """The head after a movement, resampled by SciPy so that it owes nothing to our reslicer."""
    forward = rigid_matrix(parameters, field_of_view_centre(volume.shape, affine))
    backward = np.linalg.solve(forward @ affine, affine)
    return np.asfortranarray(ndimage.affine_transform(volume, backward, order=3, mode="nearest"))


def mean_distance(first: F64, second: F64, centre: F64, points: F64) -> float:
    """How far apart two movements take ``points[n, 3]``, in mm on average."""
    one, other = (apply_affine(rigid_matrix(p, centre), points) for p in (first, second))
    return float(np.linalg.norm(one - other, axis=1).mean())


def movement_errors(volume: F32, affine: F64, trials: int, seed: int) -> Iterator[float]:
    """The error over the brain (mm) for random movements of up to 2 mm and 2 degrees an axis.

    The reference and each moved volume get noise of 1.5% of the brain's mean.
    """
    rng, mask = np.random.default_rng([5, seed]), brain_mask(volume, affine)
    centre = field_of_view_centre(volume.shape, affine)
    points, spread = apply_affine(affine, np.argwhere(mask)), _NOISE * float(volume[mask].mean())

    def noisy(image: F32) -> F32:
        return np.asfortranarray(image + rng.normal(0, spread, image.shape), np.float32)

    corrector = MotionCorrector(noisy(volume), affine, mask)
    for _ in range(trials):
        truth = rng.uniform(-1, 1, 6) * _LARGEST
        found = corrector.correct(noisy(moved(volume, affine, truth)))
        yield mean_distance(found.parameters, truth, centre, points)
