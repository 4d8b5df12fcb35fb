"""What a look makes of a contrast: confirmed, ruled out or undecided, for every voxel."""

from dataclasses import dataclass

import numpy as np

from boldstream.algorithms.clustering.calibration import Calibration
from boldstream.algorithms.clustering.contextual import Clusterer
from boldstream.algorithms.clustering.evidence import BROAD, FOCAL, SHARP, WIDE, FitEvidence, Scale
from boldstream.algorithms.clustering.extent import Outlook, extent, outlook
from boldstream.algorithms.clustering.global_effect import GlobalEffect
from boldstream.algorithms.clustering.settings import DetectionSettings
from boldstream.algorithms.core.arrays import F32, Bools
from boldstream.algorithms.core.lattice import Lattice
from boldstream.algorithms.glm.bounds import excludes
from boldstream.algorithms.glm.fixed_effects import Estimate

# A new condition makes a contrast less precise for a while. No voxel is withdrawn until the
# contrast's variance is back within this factor of its least.
_LEAST_PRECISE = 1.15
# The looks take turns: until something is confirmed, and from then on.
_FINDING, MAPPING = (SHARP, WIDE, FOCAL), (BROAD, FOCAL)


@dataclass(frozen=True)
class Verdict:
    """What a look found. Arrays have a value per lattice voxel.

    ``evidence`` is the map that was clustered at ``threshold``. ``outlook`` is None until
    something is confirmed and has been seen at both scales of `MAPPING`. ``global_effect`` is None
    if it is not looked for. ``silent`` is what would be ruled out if the timing were exact.
    """

    threshold: float
    evidence: F32
    confirmed: Bools
    ruled_out: Bools
    global_effect: GlobalEffect | None
    outlook: Outlook | None
    silent: Bools


class SequentialTest:
    """One contrast from look to look, against so many ``surrogates``.

    A test that pools runs begins with what the earlier ones had confirmed, as ``inherited``.
    """

    def __init__(
        self,
        lattice: Lattice,
        settings: DetectionSettings,
        surrogates: int,
        inherited: Bools | None = None,
    ) -> None:
        self._settings, self._clusterer = settings, Clusterer(lattice, settings.s)
        self._calibration = Calibration(self._clusterer, surrogates)
        self._is_pooled = inherited is not None
        self._inherited = np.zeros(lattice.count, bool) if inherited is None else inherited
        self._confirmed = self._inherited
        self._least_variance = np.inf
        self._scale: Scale | None = None  # of the latest look that spent something
        self._thresholds: dict[Scale, float] = {}
        self._outlooks: dict[Scale, Outlook] = {}

    def take_look(
        self, evidence: FitEvidence, search: Bools, share: float, growth: float, last: bool = False
    ) -> Verdict | None:
        """Spend ``share`` on finding seeds in ``search``; with 0, only bring the rest up to date.

        ``growth`` is how many times its present size the evidence is expected to reach. The
        ``last`` planned look is at both scales of `MAPPING`.
        """
        inside, real = search & evidence.known, {}

        def at(scale: Scale) -> F32:
            return np.where(inside, evidence.maps(scale).real, np.float32(-np.inf))

        for scale, spent in self._turns(share, last).items():
            real[scale], active = at(scale), None
            if spent:
                test = self._calibration.test
                # Once a response is confirmed, it chose the design's shift, and noise did not.
                if not self._confirmed.any():
                    spent /= self._settings.tries
                active = test(evidence.maps(scale), real[scale], search, spent, last)
                self._scale, self._thresholds[scale] = scale, self._calibration.threshold
            if self._settings.published:
                self._confirmed = self._confirmed if active is None else active
            elif self._calibration.seeds.any() or self._inherited.any():
                drawn_on = real[scale] if scale in MAPPING else at(BROAD)
                self._draw_regions(drawn_on, active, evidence.variance, scale == BROAD)
            self._least_variance = min(self._least_variance, evidence.variance)
        if not real:
            return None
        confirmed = self._confirmed
        ruled_out, silent = ruled_out_by(evidence, self._settings, confirmed)
        for each in [each for each in real if each in MAPPING and confirmed.any()]:
            projected, threshold = real[each] * np.float32(growth**0.5), self._thresholds[each]
            self._outlooks[each] = outlook(self._clusterer, projected, threshold, confirmed, silent)
        is_mapped = confirmed.any() and len(self._outlooks) == len(MAPPING)
        return Verdict(
            self._thresholds[scale],
            real[scale],
            confirmed,
            ruled_out,
            evidence.global_effect,
            Outlook.worst(self._outlooks.values()) if is_mapped else None,
            silent,
        )

    def _turns(self, share: float, last: bool) -> dict[Scale, float]:
        """The scales of this look, and what each may spend."""
        if not share:
            return {self._scale: 0.0} if self._scale else {}
        if last and not self._settings.published:
            half = share // 2 or share / 2
            return {FOCAL: half, BROAD: share - half}
        is_finding = not (self._calibration.seeds.any() or self._is_pooled)
        turns = _FINDING if is_finding and not self._settings.published else MAPPING
        following = turns.index(self._scale) + 1 if self._scale in turns else 0
        return {turns[following % len(turns)]: share}

    def _draw_regions(
        self, real: F32, active: Bools | None, variance: float, may_withdraw: bool
    ) -> None:
        before, seeds = self._confirmed, self._calibration.seeds
        found = extent(self._clusterer, real, seeds, before, self._inherited)
        # Only the broad map withdraws: a focal one understates the middle of a wide region.
        if not may_withdraw or variance > _LEAST_PRECISE * self._least_variance:
            found = found | before
        self._confirmed = found if active is None else found | active


def ruled_out_by(
    evidence: FitEvidence, settings: DetectionSettings, confirmed: Bools
) -> tuple[Bools, Bools]:
    """A `Verdict`'s ``ruled_out`` and ``silent``."""

    def excluded(bound: Estimate | None) -> Bools:
        if bound is None:
            return np.zeros_like(confirmed)
        least = settings.least_effect_percent
        return excludes(bound.effect, bound.error, least, settings.alpha, bound.dof) & ~confirmed

    return excluded(evidence.bound), excluded(evidence.on_time)
