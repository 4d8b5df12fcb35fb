"""What every detector is given, and what it gives back."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import ndtri

from boldstream.algorithms.clustering.regions import label
from boldstream.algorithms.core.arrays import F32, F64, Bools, Ints
from boldstream.algorithms.core.lattice import Lattice
from boldstream.algorithms.glm.contrasts import Contrast
from boldstream.algorithms.glm.events import Event
from boldstream.algorithms.glm.model import ModelSettings

NO_CONTROL = "It controls no error rate, and shows only regions that hold a significant voxel."
_LEAST_Z = 1.645


@dataclass(frozen=True)
class Scene:
    """One contrast of one run. ``confounds`` is how many of them each volume brings."""

    lattice: Lattice
    voxel_mm: F64
    tr: float
    events: Sequence[Event]
    contrast: Contrast
    model: ModelSettings = field(default_factory=ModelSettings)
    confounds: int = 0
    alpha: float = 0.05
    smoothing_mm: float = 8.0


@dataclass(frozen=True)
class Finding:
    """Arrays have a value per lattice voxel. ``note`` says which error rate is controlled.

    ``membership`` is a fuzzy detector's degree of activation, from 0 to 1.
    """

    active: Bools
    note: str
    z: F32
    membership: F32 | None = None


class Detector:
    """If it `reads_volumes`, give it each fitted volume in order before asking."""

    reads_volumes = False
    always_splits = False

    def __init__(self, scene: Scene) -> None:
        self.scene = scene

    def add(self, index: int, values: F32, confounds: F64) -> None:
        """Take an aligned volume's values at the lattice."""

    def detect(self, z: F32) -> Finding:
        """As published, given the GLM's z map."""
        raise NotImplementedError

    def guarded(self, z: F32, confirmed: Bools) -> Finding:
        """A two-class method finds an active class in any noise, so it gets to say only how far
        a region extends: that must hold a voxel that is confirmed, or passes Bonferroni's test.
        """
        found, kept = self.detect(z), np.zeros(len(z), bool)
        if not self.always_splits:
            return found
        if not confirmed.any():
            note = "Withheld while nothing is confirmed, since it would split noise in two as well."
            return replace(found, active=kept, note=note)
        seeds = confirmed | (z > -ndtri(self.scene.alpha / len(z)))
        members = np.flatnonzero(found.active & (z > _LEAST_Z))
        labels = label(self.scene.lattice, members)
        kept[members] = np.isin(labels, labels[seeds[members]])
        return replace(found, active=kept)


def neighbours(lattice: Lattice, reach: int = 1) -> Ints:
    """``[voxels, n]``: the 6 neighbours at a voxel's faces; with ``reach`` 2, also 12 at edges.

    One that is outside the mask has the number of voxels in its place.
    """
    steps = np.array([1, lattice.row, lattice.plane])
    shifts = np.array(list(np.ndindex(3, 3, 3))) - 1
    offsets = [shifts[np.abs(shifts).sum(axis=1) == n] @ steps for n in range(1, reach + 1)]
    numbers = np.full(lattice.size, lattice.count)
    numbers[lattice.places] = np.arange(lattice.count)
    table: Ints = numbers[lattice.places[:, None] + np.concatenate(offsets)]
    return table
