"""A sequential, step-down Monte Carlo test of the real map against its surrogates."""

from functools import partial

import numpy as np

from boldstream.algorithms.clustering.contextual import Clusterer
from boldstream.algorithms.clustering.null_maps import NullMaps
from boldstream.algorithms.clustering.regions import holding, with_rim
from boldstream.algorithms.clustering.threshold import highest_critical
from boldstream.algorithms.core.arrays import F32, Bools

_TAIL = 10  # critical values from which the tail's slope is read
# Real noise has bursts, and peaks at single frequencies, which a design can match better than any
# surrogate. Without this margin, real scans gave twice the false alarms of simulated noise.
# The last planned look, which has all the cycles, showed no such excess and needs no margin.
_MARGIN = 1.07
# Once a response is confirmed, a further region can wait, and 7% let too many false ones in.
_FURTHER_MARGIN = 1.1
_STEPS = 3  # down, in one look
_WORTH_A_STEP = 0.1  # of the seeds so far


class Calibration:
    """At each look the top surrogates drop out, and the lowest of those sets the threshold.

    Where there is no effect, the real map is as likely as any surrogate to be among those that drop
    out. So the chance that it ever has a seed there is the number dropped over the number there
    are. Surrogates are judged outside the seeds so far, or a strong region would hide the others.

    ``seeds`` are the voxels that were active at any look, and ``threshold`` is the latest look's.
    """

    def __init__(self, clusterer: Clusterer, surrogates: int) -> None:
        self._clusterer, self._in_play = clusterer, np.ones(surrogates, bool)
        self._leaders: list[int] = []
        self.seeds = np.zeros(clusterer.lattice.count, bool)
        self.threshold = np.inf

    def test(self, maps: NullMaps, real: F32, search: Bools, share: float, last: bool) -> Bools:
        """Spend ``share`` on this look, and give the regions of ``real`` that pass."""
        margin, further = (1.0, 1.0) if last else (_MARGIN, _FURTHER_MARGIN)
        has_seeds = self.seeds.any()
        for _ in range(_STEPS):
            before = int(self.seeds.sum())
            top = self._highest(maps, search & ~self.seeds, int(share) or _TAIL)
            threshold = top[-1][0]
            if share < 1:
                # Past the last surrogate, the tail is taken to go on falling exponentially.
                values = np.array([critical for critical, _ in top])
                threshold = float(values[0] - (values[:-1].mean() - values[-1]) * np.log(share))
            self._clusterer.load(real)
            # Voxels next to those that pass need no margin. Further ones do, or a resting network
            # that falls just short would get in by touching a true region.
            passed, lattice = self._clusterer.active(margin * threshold), self._clusterer.lattice
            if has_seeds:
                sure = self.seeds | self._clusterer.active(further * threshold)
                passed = holding(lattice, passed, sure)
            near = with_rim(lattice, passed)
            active = holding(lattice, self._clusterer.active(threshold) & near, passed)
            self.seeds = self.seeds | active
            if self.seeds.sum() <= (1 + _WORTH_A_STEP) * before:
                break
        if share >= 1:
            self._in_play[[number for _, number in top]] = False
        self.threshold = margin * threshold
        return active

    def _highest(self, maps: NullMaps, within: Bools, count: int) -> list[tuple[float, int]]:
        numbers = np.flatnonzero(self._in_play)
        # The last leaders go first, since they raise the bar at which the rest are screened.
        numbers = numbers[np.argsort(~np.isin(numbers, self._leaders), kind="stable")]
        draw = partial(maps.scores, within=within)
        top = highest_critical(self._clusterer, draw, maps.to_z, numbers, count)
        self._leaders = [number for _, number in top]
        return top
