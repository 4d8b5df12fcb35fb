"""Other runs' maps on one run's grid."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from boldstream.algorithms.core.arrays import F32, F64, Bools
from boldstream.algorithms.core.resampling import Image
from boldstream.algorithms.errors import InputError
from boldstream.algorithms.motion.between_runs import align
from boldstream.service.pipeline.snapshot import Snapshot


def reference(run: Snapshot) -> Image:
    if run.brain is None:
        raise InputError(f"run {run.id} has no reference volume")
    return Image(run.brain.reference, run.affine)


@dataclass(frozen=True)
class Aligned:
    """A run that is registered to another's grid.

    ``matrix`` leads from the world of ``grid`` to that of ``run``.
    """

    run: Snapshot
    grid: Image
    matrix: F64

    @classmethod
    def to(cls, first: Snapshot, run: Snapshot) -> Self:
        grid = reference(first)
        try:
            return cls(run, grid, np.eye(4) if run is first else align(grid, reference(run)))
        except InputError as error:
            raise InputError(f"{first.id} and {run.id}: {error}") from None

    def carry(self, image: NDArray[Any]) -> F32:
        """Resample by the nearest voxel, since mixing voxels would change their statistics."""
        return Image(image, self.run.affine).onto(self.grid, self.matrix, order=0).data


@dataclass(frozen=True)
class Repeats:
    """The confirmed voxels of those other runs that show the same head, over this run's brain."""

    masks: list[Bools]

    @classmethod
    def of(cls, run: Snapshot, contrast: str, others: Iterable[Snapshot]) -> Self:
        masks = []
        for other in others:
            with suppress(InputError):
                if run.brain and contrast in other.maps:
                    found = Aligned.to(run, other).carry(other.maps[contrast].confirmed_mask)
                    masks.append(run.brain.lattice.take(found) > 0)
        return cls(masks)
