"""From aligned voxel values to activation maps: the GLM and both tiers, for every contrast."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Literal

import numpy as np

from boldstream.algorithms.clustering.confirmed import ConfirmedTier, Defer, at_once
from boldstream.algorithms.clustering.contextual import Clusterer
from boldstream.algorithms.clustering.extent import EXTENT_T, Outlook
from boldstream.algorithms.clustering.global_effect import (
    GlobalEffect,
)
from boldstream.algorithms.clustering.permutation import corrected_p
from boldstream.algorithms.clustering.regions import Regions
from boldstream.algorithms.clustering.settings import DetectionSettings
from boldstream.algorithms.clustering.threshold import LOWEST, single_look_threshold
from boldstream.algorithms.clustering.verdicts import Verdict
from boldstream.algorithms.core.arrays import F32, F64, Bools
from boldstream.algorithms.glm.contrasts import Contrast
from boldstream.algorithms.glm.events import Event
from boldstream.algorithms.glm.model import RecursiveGlm, Statistic

Tier = Literal["confirmed", "provisional"]
TIERS: tuple[Tier, ...] = ("confirmed", "provisional")


@dataclass(frozen=True)
class ContrastMap:
    """One contrast after some volume. Arrays have a value per lattice voxel.

    ``ruled_out`` marks where the least effect of interest is excluded. It is as of the latest
    look, like the confirmed tier, ``global_effect`` and ``outlook``.
    """

    z: F32
    active: dict[Tier, Bools]
    ruled_out: Bools
    thresholds: dict[Tier, float] = field(default_factory=dict)  # those that exist yet
    dof: float | None = None
    global_effect: GlobalEffect | None = None
    outlook: Outlook | None = None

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
        self._clusterer = Clusterer(lattice, settings.provisional_s)
        self._single_look = defer(
            partial(single_look_threshold, lattice, settings.provisional_s, settings.alpha)
        )
        twin = model.twin(None if settings.published else ridge)
        self._tier = ConfirmedTier(twin, contrasts, settings, defer)
        self._statistics: dict[str, Statistic | None] = dict.fromkeys(self.contrasts)
        self._verdicts: dict[str, Verdict] = {}
        self._latest = dict.fromkeys(self.contrasts, ContrastMap.empty(lattice.count))

    def add_events(self, events: Sequence[Event]) -> None:
        """Add events that begin after the volumes fitted so far."""
        self.model.add_events(events)
        self._tier.add_events(events)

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
        self._statistics = {name: self.model.statistic(c) for name, c in self.contrasts.items()}
        self._tier.add(index, values, confounds, lost)
        for name, real in self._statistics.items():
            if real is not None and self._search is not None:
                self._tier.look_if_due(name, index, self.model.dof, planned, self._search)

    def maps(self, index: int) -> dict[str, ContrastMap]:
        """The maps to show at volume ``index``, whether or not that volume was fitted."""
        self._verdicts = self._tier.verdicts(index)
        self._latest = {name: self._map(name) for name in self.contrasts}
        return self._latest

    def region_p(self, name: str, tier: Tier, regions: Regions) -> Callable[[], F64]:
        """Make a job for any thread that gives corrected p-values for a tier's latest regions."""
        settings, thresholds = self._settings, self._latest[name].thresholds
        if not len(regions.sizes):
            return lambda: np.zeros(0)
        within, s, threshold = self._everywhere, settings.provisional_s, thresholds[tier]
        if tier == "confirmed" and self._search is not None:
            within, s = self._search, settings.s
            threshold = threshold if settings.published else EXTENT_T
        maps, lattice = self._tier.null_maps(name, plain=tier == "provisional"), self.model.lattice
        return lambda: corrected_p(maps(), Clusterer(lattice, s), threshold, within, regions)

    def shortfall(self, name: str, within: Bools | None = None) -> float:
        """How many times as long the run must be for a first voxel (``within``) to be confirmed.

        This takes the strongest place to be real, so that its z grows with the root of time.
        """
        if (verdict := self._verdicts.get(name)) is None:
            return np.inf
        clusterer = Clusterer(self.model.lattice, self._settings.s)
        evidence = verdict.evidence
        clusterer.load(evidence if within is None else np.where(within, evidence, -np.inf))
        critical = clusterer.critical(LOWEST)
        return (verdict.threshold / critical) ** 2 if critical > LOWEST else np.inf

    def _map(self, name: str) -> ContrastMap:
        real, verdict = self._statistics[name], self._verdicts.get(name)
        if real is None:
            return ContrastMap.empty(self.model.lattice.count)
        thresholds: dict[Tier, float] = {"provisional": self._single_look()}
        self._clusterer.load(real.z)
        active: dict[Tier, Bools] = {
            "provisional": self._clusterer.active(thresholds["provisional"]),
            "confirmed": verdict.confirmed if verdict else ~self._everywhere,
        }
        if verdict is None:
            return ContrastMap(real.z, active, ~self._everywhere, thresholds, real.dof)
        thresholds["confirmed"] = verdict.threshold
        advice = verdict.global_effect, verdict.outlook
        return ContrastMap(real.z, active, verdict.ruled_out, thresholds, real.dof, *advice)
