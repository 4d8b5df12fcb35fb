"""The strengths and directions of current dipoles whose places are given."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from boldstream.algorithms.core.arrays import F64, Bools
from boldstream.algorithms.errors import InputError

ALIKE = 0.95  # fields that correlate by this much triple the noise of each other's time course
POOR = 0.8


@dataclass(frozen=True, eq=False)
class DipoleFit:
    """``moments[dipole, 3, time]``, and the power of the field and of what is left unexplained.

    ``likeness`` is the highest correlation that the fields of two dipoles can reach, for each pair.
    ``crowding`` is the same between each dipole and all the others together.
    """

    moments: F64
    power: F64
    left: F64
    likeness: dict[tuple[int, int], float]
    crowding: F64

    @property
    def goodness(self) -> F64:
        """The share of the field's power that is explained at each time; NaN without a field."""
        return np.asarray(1 - self.left / np.where(self.power > 0, self.power, np.nan))

    def courses(self) -> tuple[F64, F64]:
        """Each dipole's main direction, and its moment along that, positive at its peak."""
        axes = np.linalg.svd(self.moments, full_matrices=False)[0][:, :, 0]
        along = np.einsum("da,dat->dt", axes, self.moments)
        signs = np.where(along.max(axis=1) >= -along.min(axis=1), 1, -1)[:, None]
        return axes * signs, along * signs

    def poor(self, baseline: Bools) -> Bools:
        """The times at which the fit is poor, and leaves more than noise would."""
        noise = 2 * self.left[baseline].max() if baseline.any() else 0.1 * self.power.max()
        clear = self.left > max(noise, 0.01 * self.power.max())
        return np.asarray(clear & (self.goodness < POOR))


def fit_dipoles(gain: F64, field: F64) -> DipoleFit:
    """Fit ``field[sensor, time]`` by least squares, with ``gain[dipole, sensor, 3]``.

    Both must be scaled so that all sensors are equally noisy.
    """
    count, sensors, _ = gain.shape
    if 2 * count >= sensors:
        raise InputError(
            f"{sensors} sensors cannot tell {count} dipoles apart; choose some with --region"
        )
    # In a sphere, a current along the radius has no field outside. So only two directions count.
    patterns, sizes, directions = np.linalg.svd(gain, full_matrices=False)
    patterns, sizes, directions = patterns[..., :2], sizes[:, :2], directions[:, :2]
    design = np.hstack(list(patterns))
    weights = np.linalg.lstsq(design, field, rcond=1e-6)[0]
    strengths = weights.reshape(count, 2, -1) / sizes[..., None]

    def alike(one: int, others: F64) -> float:
        nearest = others @ np.linalg.lstsq(others, patterns[one], rcond=1e-6)[0]
        return float(np.linalg.norm(nearest, 2))

    return DipoleFit(
        np.einsum("dka,dkt->dat", directions, strengths),
        (field**2).sum(axis=0),
        ((field - design @ weights) ** 2).sum(axis=0),
        {(i, j): alike(i, patterns[j]) for i, j in combinations(range(count), 2)},
        np.array([alike(i, np.delete(design, [2 * i, 2 * i + 1], 1)) for i in range(count)]),
    )
