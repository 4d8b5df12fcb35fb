"""From aligned voxel values to activation maps: the GLM and both tiers, for every contrast."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Literal

import numpy as np

from boldstream.algorithms.clustering.confirmed import ConfirmedTier
from boldstream.algorithms.clustering.contextual import Clusterer
from boldstream.algorithms.clustering.extent import EXTENT_T, Outlook
from boldstream.algorithms.clustering.global_effect import GlobalEffect
from boldstream.algorithms.clustering.permutation import corrected_p
from boldstream.algorithms.clustering.pooling import Earlier
from boldstream.algorithms.clustering.regions import Regions
from boldstream.algorithms.clustering.settings import DetectionSettings
from boldstream.algorithms.clustering.threshold import LOWEST, single_look_threshold
from boldstream.algorithms.clustering.verdicts import Verdict, ruled_out_by
from boldstream.algorithms.core.arrays import F32, F64, Bools
from boldstream.algorithms.core.deferred import Defer, at_once
from boldstream.algorithms.core.parallel import beside
from boldstream.algorithms.glm.contrasts import Contrast
from boldstream.algorithms.glm.events import Event
from boldstream.algorithms.glm.fixed_effects import Estimate
from boldstream.algorithms.glm.model import RecursiveGlm, Statistic

Tier = Literal["confirmed", "provisional"]
TIERS: tuple[Tier, ...] = ("confirmed", "provisional")


@dataclass(frozen=True)
class ContrastMap:
    """One contrast after some volume. Arrays have a value per lattice voxel.

    ``ruled_out`` marks where the least effect of interest is excluded. It is as of the latest
    look, like the confirmed tier, ``global_effect`` and ``outlook``. Only a map of several runs
    has ``pooled``, their estimate. ``silent`` is what would be ruled out if the timing were exact;
    it is never shown, and only tells that the subject may not be doing the task.
    """

    z: F32
    active: dict[Tier, Bools]
    ruled_out: Bools
    thresholds: dict[Tier, float] = field(default_factory=dict)  # those that exist yet
    dof: float | None = None
    global_effect: GlobalEffect | None = None
    outlook: Outlook | None = None
    pooled: Estimate | None = None
    silent: Bools | None = None

    @property
    def state(self) -> Literal["waiting", "calibrating", "ready"]:
        """Not yet estimable, estimable with no confirmed threshold yet, or complete."""
        if self.dof is None:
            return "waiting"
        return "ready" if "confirmed" in self.thresholds else "calibrating"

    @classmethod
    def empty(cls, voxels: int) -> "ContrastMap":
        """The map of a contrast that cannot be estimated."""
        nothing = np.zeros(voxels, bool)
        return cls(np.zeros(voxels, np.float32), dict.fromkeys(TIERS, nothing), nothing)


class Mapper:
    """Updates ``model`` and detects. The result does not depend on how ``defer`` runs its jobs.

    ``search`` marks the lattice voxels that may be confirmed; by default all. ``ridge`` shrinks
    the confounds in the fit that the confirmed tier tests; see `RecursiveGlm`.
    """

    def __init__(
        self,
        model: RecursiveGlm,
        contrasts: Sequence[Contrast],
        settings: DetectionSettings,
        search: Bools | None = None,
        defer: Defer = at_once,
        ridge: F64 | None = None,
    ) -> None:
        self.model, self.contrasts = model, {c.name: c for c in contrasts}
        lattice, self._settings = model.lattice, settings
        self._everywhere = np.ones(lattice.count, bool)
        self._search: Bools | None = self._everywhere if search is None else search
        self._clusterers = [Clusterer(lattice, settings.provisional_s) for _ in range(2)]
        threshold = partial(single_look_threshold, lattice, settings.provisional_s, settings.alpha)
        self._start_single_look = cache(partial(defer, threshold))
        twin = model.twin(None if settings.published else ridge)
        self._tier = ConfirmedTier(twin, contrasts, settings, defer)
        self._statistics: dict[str, Statistic | None] = dict.fromkeys(self.contrasts)
        self._earlier: dict[str, Earlier] = {}

    @property
    def is_looking(self) -> bool:
        """Whether the confirmed tier has begun a look that has yet to take effect."""
        return self._tier.is_looking

    def add_events(self, events: Sequence[Event]) -> None:
        """Add events that begin after the volumes fitted so far."""
        self.model.add_events(events)
        self._tier.add_events(events)

    def build_on(self, earlier: Mapping[str, Earlier]) -> None:
        """From now on also map these contrasts together with earlier runs, and no others."""
        self._tier.build_on(earlier)
        self._earlier = dict(earlier)

    def alpha_left(self) -> dict[str, float]:
        """By contrast, what the confirmed tier has not spent; on the pooled map if there is one."""
        return {name: self._tier.alpha_left(name, name in self._earlier) for name in self.contrasts}

    def hold(self) -> None:
        """Confirm nothing, and spend no alpha, until `search_in` says where."""
        self._search = None

    def search_in(self, search: Bools | None) -> None:
        self._search = self._everywhere if search is None else search

    def statistic(self, name: str) -> Statistic | None:
        return self._statistics[name]

    def fit(
        self,
        index: int,
        values: F32,
        confounds: F64,
        planned: int | None,
        lost: Bools | None = None,
    ) -> None:
        """Fit a volume of a run of ``planned`` volumes. ``lost`` voxels get no statistic."""
        self.model.update(index, values, confounds, lost)
        self._statistics = self.model.statistics(self.contrasts.values())
        if self.model.fitted > 1:  # any sooner, it would slow down the run's setting up
            self._start_single_look()
        self._tier.add(index, values, confounds, lost)
        for name, real in self._statistics.items():
            if real is not None and self._search is not None:
                self._tier.look_if_due(name, index, self.model.dof, planned, self._search)

    def maps(self, index: int) -> dict[str, ContrastMap]:
        """The maps to show at volume ``index``, whether or not that volume was fitted."""
        self._tier.collect(index)
        found = dict.fromkeys(self._statistics, ContrastMap.empty(self.model.lattice.count))
        known = [(name, real) for name, real in self._statistics.items() if real]

        def detect(core: int) -> None:
            for name, real in known[core::2]:
                found[name] = self._map(real.z, real.dof, self._tier.verdicts.get(name), core)

        if known:
            self._start_single_look()()  # this thread is the one to wait for it
        voxels = (len(known) - 1) * self.model.lattice.count
        beside(partial(detect, 0), partial(detect, 1), voxels)
        return found

    def pooled_maps(self) -> dict[str, ContrastMap]:
        """After `maps`, those of this run together with the earlier ones."""
        return {name: self._pooled_map(name, each) for name, each in self._earlier.items()}

    def region_p(
        self, name: str, found: ContrastMap, tier: Tier, regions: Regions
    ) -> Callable[[], F64 | None]:
        """Make a job for any thread that gives corrected p-values for the latest map's regions.

        The provisional regions of a pooled map get none.
        """
        settings, pooled = self._settings, found.pooled is not None
        if not len(regions.sizes):
            return lambda: np.zeros(0)
        if tier not in found.thresholds or (pooled and tier == "provisional"):
            return lambda: None
        within, s, threshold = self._everywhere, settings.provisional_s, found.thresholds[tier]
        if tier == "confirmed" and self._search is not None:
            within, s = self._search, settings.s
            threshold = threshold if settings.published else EXTENT_T
        maps = self._tier.null_maps(name, tier == "provisional", pooled)
        lattice = self.model.lattice
        tries = 1 if found.active["confirmed"].any() else settings.tries

        def p_values() -> F64 | None:
            p = corrected_p(maps(), Clusterer(lattice, s), threshold, within, regions)
            return None if p is None else np.minimum(p * tries, 1)

        return p_values

    def shortfall(self, name: str, within: Bools | None = None) -> float:
        """How many times as long the run must be for a first voxel (``within``) to be confirmed.

        This takes the strongest place to be real, so that its z grows with the root of time.
        Earlier runs count towards it.
        """
        pooled = self._tier.pooled_verdicts.get(name)
        if (verdict := pooled or self._tier.verdicts.get(name)) is None:
            return np.inf
        clusterer = Clusterer(self.model.lattice, self._settings.s)
        evidence = verdict.evidence
        clusterer.load(evidence if within is None else np.where(within, evidence, -np.inf))
        critical = clusterer.critical(LOWEST)
        factor = (verdict.threshold / critical) ** 2 if critical > LOWEST else np.inf
        earlier = self._earlier[name].runs.seconds if pooled else 0.0
        return 1 + (factor - 1) * (1 + earlier / (self.model.fitted * self.model.tr))

    def _map(self, z: F32, dof: float, verdict: Verdict | None, core: int = 0) -> ContrastMap:
        thresholds: dict[Tier, float] = {"provisional": self._start_single_look()()}
        clusterer = self._clusterers[core]
        clusterer.load(z)
        active: dict[Tier, Bools] = {
            "provisional": clusterer.active(thresholds["provisional"]),
            "confirmed": verdict.confirmed if verdict else ~self._everywhere,
        }
        if verdict is None:
            return ContrastMap(z, active, ~self._everywhere, thresholds, dof)
        thresholds["confirmed"] = verdict.threshold
        advice = verdict.global_effect, verdict.outlook
        return ContrastMap(
            z, active, verdict.ruled_out, thresholds, dof, *advice, silent=verdict.silent
        )

    def _pooled_map(self, name: str, earlier: Earlier) -> ContrastMap:
        estimate, real = earlier.runs.estimate, self._statistics[name]
        if real and (now := self.model.percent_with_error(self.contrasts[name], real)):
            estimate = estimate.plus(now)
        verdict = self._tier.pooled_verdicts.get(name)
        found = replace(self._map(estimate.z, estimate.dof, verdict), pooled=estimate)
        if verdict:
            return found
        ruled_out, silent = ruled_out_by(earlier.runs.evidence, self._settings, earlier.confirmed)
        confirmed = earlier.confirmed & (False if self._search is None else self._search)
        active: dict[Tier, Bools] = {**found.active, "confirmed": confirmed}
        return replace(found, active=active, ruled_out=ruled_out, silent=silent)
