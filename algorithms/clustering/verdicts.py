"""What a look makes of a contrast: confirmed, ruled out or undecided, for every voxel."""

from dataclasses import dataclass

import numpy as np

from boldstream.algorithms.clustering.calibration import Calibration
from boldstream.algorithms.clustering.contextual import Clusterer
from boldstream.algorithms.clustering.evidence import EvidenceMaps
from boldstream.algorithms.clustering.extent import Outlook, extent, outlook
from boldstream.algorithms.clustering.global_effect import GlobalEffect
from boldstream.algorithms.clustering.settings import DetectionSettings
from boldstream.algorithms.clustering.surrogates import POOL, FitState, Surrogates
from boldstream.algorithms.core.arrays import F32, Bools
from boldstream.algorithms.glm.bounds import excludes
from boldstream.algorithms.glm.contrasts import Contrast
from boldstream.algorithms.glm.model import RecursiveGlm

# A new condition makes a contrast less precise for a while. No voxel is withdrawn until the
# contrast's variance is back within this factor of its least.
_LEAST_PRECISE = 1.15


@dataclass(frozen=True)
class Verdict:
    """What a look found. Arrays have a value per lattice voxel.

    ``evidence`` is the map that was clustered at ``threshold``. ``outlook`` is None while nothing
    is confirmed, and ``global_effect`` if it is not looked for.
    """

    threshold: float
    evidence: F32
    confirmed: Bools
    ruled_out: Bools
    global_effect: GlobalEffect | None
    outlook: Outlook | None


class ContrastTest:
    """One contrast of ``model``, from look to look. `surrogates` must follow each update."""

    def __init__(
        self, model: RecursiveGlm, contrast: Contrast, settings: DetectionSettings, count: int
    ) -> None:
        self._model, self.contrast, self._settings = model, contrast, settings
        rows = len(contrast.rows) * len(model.design.bases)
        self.surrogates = Surrogates(model, max(POOL, 4 * rows))
        self._clusterer = Clusterer(model.lattice, settings.s)
        self._calibration = Calibration(self._clusterer, count)
        self._confirmed = np.zeros(model.lattice.count, bool)
        self._least_variance, self._looks = np.inf, 0
        # Each is the latest for the focal map and for the broad one.
        self._thresholds: dict[bool, float] = {}
        self._outlooks: dict[bool, Outlook] = {}

    def fit_state(self) -> FitState | None:
        """The fit as it stands, or None while the contrast cannot be estimated."""
        real = self._model.statistic(self.contrast)
        return None if real is None else self.surrogates.fit_state(real, self.contrast)

    def take_look(
        self, maker: EvidenceMaps, search: Bools, share: float, growth: float
    ) -> Verdict | None:
        """Spend ``share`` on finding seeds in ``search``; with 0, only bring the rest up to date.

        ``growth`` is how many times its present length the run is expected to reach.
        """
        if (state := self.fit_state()) is None:
            return None
        self._looks += share > 0
        # The focal and the broad map take turns, and a look with shares for both tests both.
        turns = {self._looks % 2 == 0: share}
        if share >= 2 and not self._settings.published:
            turns = {True: share // 2, False: share - share // 2}
        inside, evidence = search & (state.real.precision[0] > 0), {}
        for focal, spent in turns.items():
            maps, global_effect = maker.enhanced(self.surrogates.sums, state, focal)
            evidence[focal], active = np.where(inside, maps.real, np.float32(-np.inf)), None
            if spent:
                active = self._calibration.test(maps, evidence[focal], search, spent)
                self._thresholds[focal] = self._calibration.threshold
            self._confirm(state, evidence[focal], active, focal)
        if focal not in self._thresholds:
            return None
        confirmed = self._confirmed
        ruled_out = self._rule_out(maker, state) & ~confirmed
        for kind, now in evidence.items() if confirmed.any() else ():
            projected, threshold = now * np.float32(growth**0.5), self._thresholds[kind]
            self._outlooks[kind] = outlook(
                self._clusterer, projected, threshold, confirmed, ruled_out
            )
        ahead = Outlook.worst(self._outlooks.values()) if confirmed.any() else None
        return Verdict(
            self._thresholds[focal], evidence[focal], confirmed, ruled_out, global_effect, ahead
        )

    def _confirm(self, state: FitState, evidence: F32, active: Bools | None, focal: bool) -> None:
        before = self._confirmed
        if self._settings.published:
            self._confirmed = before if active is None else active
            return
        self._least_variance = min(self._least_variance, state.real.variance)
        found = extent(self._clusterer, evidence, self._calibration.seeds, before)
        # A focal map understates the middle of a wide region, so it withdraws nothing either.
        if focal or state.real.variance > _LEAST_PRECISE * self._least_variance:
            found = found | before
        self._confirmed = found if active is None else found | active

    def _rule_out(self, maker: EvidenceMaps, state: FitState) -> Bools:
        found = self._model.percent_with_error(self.contrast, state.real)
        if found is None:  # an F contrast has no size
            return np.zeros(self._model.lattice.count, bool)
        (effect, error), settings = found, self._settings
        # A fall of the whole brain must not hide a rise.
        effect -= np.minimum(maker.shared_scores(state)[0], 0) * error
        error *= maker.noise_beyond_model(self.surrogates.sums, state)
        return excludes(
            effect, error, settings.least_effect_percent, settings.alpha, state.real.dof
        )
