"""Regions of interest, volume by volume."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from boldstream.algorithms.arrays import F32, F64, Bools
from boldstream.algorithms.glm.model import ModelSettings, RecursiveGlm
from boldstream.algorithms.lattice import Lattice


class RegionSignals:
    """Each region's mean signal against its latest ``baseline`` volumes of rest.

    ``model`` fits the means as voxels that have no neighbours.
    """

    def __init__(
        self,
        regions: Sequence[Bools],
        tr: float,
        settings: ModelSettings,
        confounds: int,
        baseline: int,
    ) -> None:
        self.members = [np.flatnonzero(region) for region in regions]
        apart = (np.arange(2 * len(regions)) % 2 == 0).reshape(-1, 1, 1)
        self.model = RecursiveGlm(Lattice(apart), tr, settings, confounds)
        self._rest: deque[F32] = deque(maxlen=baseline)

    def add(self, index: int, values: F32, confounds: F64, resting: bool) -> F32:
        """Fit a volume, and return each region's percent change from its baseline."""
        means = np.array([values[members].mean() for members in self.members], np.float32)
        self.model.update(index, means, confounds)
        baseline = np.mean(self._rest or [means], axis=0)
        if resting or not self._rest:
            self._rest.append(means)
        change: F32 = 100 * (means - baseline) / np.where(baseline > 0, baseline, np.inf)
        return change
