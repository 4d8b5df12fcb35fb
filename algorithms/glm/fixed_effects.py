"""A contrast's estimates from several runs, combined as fixed effects."""

from dataclasses import dataclass

import numpy as np

from boldstream.algorithms.core.arrays import F32, Ints


@dataclass(frozen=True)
class Estimate:
    """A t contrast in percent, for each voxel. An ``error`` of 0 means that it has no estimate."""

    effect: F32
    error: F32
    z: F32
    dof: float

    def plus(self, other: "Estimate") -> "Estimate":
        """Both together, each voxel weighted by the inverse of its variance."""
        mine, theirs = (
            np.divide(1, each.error, out=np.zeros_like(each.error), where=each.error > 0)
            for each in (self, other)
        )
        total = mine**2 + theirs**2
        error = np.divide(1, np.sqrt(total), out=np.zeros_like(total), where=total > 0)
        effect = (self.effect * mine**2 + other.effect * theirs**2) * error**2
        z = (self.z * mine + other.z * theirs) * error
        return Estimate(effect, error, z, self.dof + other.dof)

    def at(self, sources: Ints) -> "Estimate":
        """The estimate at these voxels; there is none where a source is -1."""
        effect, error, z = (picked(each, sources) for each in (self.effect, self.error, self.z))
        return Estimate(effect, error, z, self.dof)


def picked(values: F32, sources: Ints) -> F32:
    """``values[..., sources]``, and 0 where a source is -1."""
    return np.ascontiguousarray(np.where(sources >= 0, values[..., sources], np.float32(0)))
