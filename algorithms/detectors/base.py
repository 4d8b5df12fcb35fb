"""What every detector is given, and what it gives back."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import ndtri

from boldstream.algorithms.clustering.regions import holding
from boldstream.algorithms.core.arrays import F32, F64, Bools, Ints
from boldstream.algorithms.core.lattice import Lattice
from boldstream.algorithms.glm.contrasts import Contrast
from boldstream.algorithms.glm.events import Event
from boldstream.algorithms.glm.model import ModelSettings

NO_CONTROL = "It controls no error rate, and shows only regions that hold a significant voxel."
_LEAST_Z = 1.645


@dataclass(frozen=True)
class Scene:
    """What a detector knows about one contrast of one run.

    Parameters
    ----------
    lattice : Lattice
        The brain's voxels.
    voxel_mm : ndarray, shape (3,)
        The voxel's sides, in mm.
    tr : float
        The repetition time, in seconds.
    events : sequence of Event
        The task.
    contrast : Contrast
        The effect to detect.
    model : ModelSettings
        The GLM's settings.
    confounds : int
        The number of confounds that come with each volume.
    alpha : float
        The error rate to control.
    smoothing_mm : float
        The FWHM of the smoothing for a detector that smooths, in mm.
    """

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
    """What a detector found.

    Parameters
    ----------
    active : ndarray of bool, shape (voxels,)
        Which of the lattice's voxels are active.
    note : str
        Says which error rate is controlled.
    z : ndarray of float32, shape (voxels,)
        The z map that the detector used.
    membership : ndarray of float32, shape (voxels,), optional
        A fuzzy detector's degree of activation, from 0 to 1.
    """

    active: Bools
    note: str
    z: F32
    membership: F32 | None = None


class Detector:
    """The base of the secondary detectors.

    Parameters
    ----------
    scene : Scene
        The run and the contrast.

    Attributes
    ----------
    reads_volumes : bool
        If true, `add` must be given each fitted volume, in order, before `detect` is called.
    always_splits : bool
        If true, the method finds an active class even in noise; see `guarded`.
    """

    reads_volumes = False
    always_splits = False

    def __init__(self, scene: Scene) -> None:
        self.scene = scene

    def add(self, index: int, values: F32, confounds: F64) -> None:
        """Take the next fitted volume.

        Parameters
        ----------
        index : int
            The volume's number.
        values : ndarray of float32, shape (voxels,)
            Its motion-corrected values at the lattice's voxels.
        confounds : ndarray, shape (confounds,)
            Its nuisance regressors.
        """

    def detect(self, z: F32) -> Finding:
        """Apply the method as it was published.

        Parameters
        ----------
        z : ndarray of float32, shape (voxels,)
            The GLM's z map.

        Returns
        -------
        Finding
            The active voxels.
        """
        raise NotImplementedError

    def guarded(self, z: F32, confirmed: Bools) -> Finding:
        """Apply the method, and drop the regions that may be only noise.

        A two-class method finds an active class in any noise. So its regions are kept only if they
        hold a voxel that is confirmed or passes Bonferroni's test.

        Parameters
        ----------
        z : ndarray of float32, shape (voxels,)
            The GLM's z map.
        confirmed : ndarray of bool, shape (voxels,)
            The confirmed tier.

        Returns
        -------
        Finding
            The active voxels that are kept.
        """
        found, kept = self.detect(z), np.zeros(len(z), bool)
        if not self.always_splits:
            return found
        if not confirmed.any():
            note = "Withheld while nothing is confirmed, since it would split noise in two as well."
            return replace(found, active=kept, note=note)
        seeds = confirmed | (z > -ndtri(self.scene.alpha / len(z)))
        kept = holding(self.scene.lattice, found.active & (z > _LEAST_Z), seeds)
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
