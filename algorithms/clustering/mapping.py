"""From aligned voxel values to activation maps: the GLM and both tiers, for every contrast."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Literal

import numpy as np

from boldstream.algorithms.clustering.confirmed import ConfirmedTier, Defer, at_once
from boldstream.algorithms.clustering.contextual import Clusterer
from boldstream.algorithms.clustering.permutation import corrected_p, largest_sums
from boldstream.algorithms.clustering.regions import Regions
from boldstream.algorithms.clustering.threshold import single_look_threshold
from boldstream.algorithms.core.arrays import F32, F64, Bools
from boldstream.algorithms.core.lattice import Lattice
from boldstream.algorithms.glm.contrasts import Contrast
from boldstream.algorithms.glm.model import RecursiveGlm, Statistic

Tier = Literal["confirmed", "provisional"]
TIERS: tuple[Tier, ...] = ("confirmed", "provisional")


@dataclass(frozen=True)
class DetectionSettings:
    """``alpha`` is each tier's error rate. A larger ``s`` gives the neighbours less weight."""

    alpha: float = 0.05
    s: float = 4.0
    provisional_s: float = 6.0


@dataclass(frozen=True)
class ContrastMap:
    """One contrast after some volume. Arrays have a value per lattice voxel."""

    z: F32
    active: dict[Tier, Bools]
    thresholds: dict[Tier, float] = field(default_factory=dict)  # those that exist yet
    dof: float | None = None

    @property
    def state(self) -> Literal["waiting", "calibrating", "ready"]:
        """Not yet estimable, estimable with no confirmed threshold yet, or complete."""
        if self.dof is None:
            return "waiting"
        return "ready" if "confirmed" in self.thresholds else "calibrating"

    @classmethod
    def empty(cls, voxels: int) -> "ContrastMap":
        """The map of a contrast that cannot be estimated."""
        return cls(np.zeros(voxels, np.float32), dict.fromkeys(TIERS, np.zeros(voxels, bool)))


class Mapper:
    """Updates ``model`` and detects. The result does not depend on how ``defer`` runs its jobs.

    ``search`` marks the lattice voxels that may be confirmed; by default all.
    """

    def __init__(
        self,
        model: RecursiveGlm,
        contrasts: Sequence[Contrast],
        settings: DetectionSettings,
        search: Bools | None = None,
        defer: Defer = at_once,
    ) -> None:
        self.model, self.contrasts = model, {c.name: c for c in contrasts}
        lattice, s, alpha = model.lattice, settings.s, settings.alpha
        everywhere = np.ones(lattice.count, bool)
        self._within = {
            "provisional": everywhere,
            "confirmed": everywhere if search is None else search,
        }
        self._s: dict[Tier, float] = {"confirmed": s, "provisional": settings.provisional_s}
        self._clusterer = Clusterer(lattice, settings.provisional_s)
        self._single_look = defer(partial(single_look_threshold, lattice, self._clusterer.s, alpha))
        bases = len(model.design.bases)
        self._tiers = {
            c.name: ConfirmedTier(
                model, self._within["confirmed"], alpha, s, len(c.rows) * bases, defer
            )
            for c in contrasts
        }
        self._statistics: dict[str, Statistic | None] = dict.fromkeys(self.contrasts)

    def hold(self) -> None:
        """Confirm nothing, and spend no alpha, until `search_in` says where."""
        for tier in self._tiers.values():
            tier.held = True

    def search_in(self, search: Bools | None) -> None:
        self._within["confirmed"] = self._within["provisional"] if search is None else search
        for tier in self._tiers.values():
            tier.search_in(self._within["confirmed"])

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
        residuals = self.model.update(index, values, confounds, lost).astype(np.float32)
        for name, contrast in self.contrasts.items():
            self._statistics[name] = self.model.statistic(contrast)
            self._tiers[name].add(residuals, self._statistics[name], planned)

    def maps(self, index: int) -> dict[str, ContrastMap]:
        """The maps to show at volume ``index``, whether or not that volume was fitted."""
        return {name: self._map(name, index) for name in self.contrasts}

    def region_p(
        self, name: str, tier: Tier, final: ContrastMap, regions: Regions
    ) -> Callable[[], F64]:
        """A job for any thread that gives corrected p-values for a tier of the run's last map."""
        real, within = self._statistics[name], self._within[tier]
        if real is None or not len(regions.sizes):
            return lambda: np.zeros(0)
        threshold, lattice, s = final.thresholds[tier], self.model.lattice, self._s[tier]
        null_maps = self._tiers[name].null_maps(real)

        def job() -> F64:
            clusterer = Clusterer(Lattice(lattice.image(within)), s)
            clusterer.load(real.z[within])
            sums = regions.sums(clusterer.enhanced(threshold)[1])
            null = largest_sums(clusterer, (z[within] for z in null_maps()), threshold)
            return corrected_p(sums, null)

        return job

    def shortfall(self, name: str) -> float:
        """How many times as long the run must be for a first voxel to be confirmed.

        This takes the map's strongest place to be real, so that its z grows with the root of time.
        """
        real, tier = self._statistics[name], self._tiers[name]
        if real is None or tier.verdict is None:
            return np.inf
        return (tier.verdict.threshold / tier.critical(real)) ** 2

    def _map(self, name: str, index: int) -> ContrastMap:
        real, tier = self._statistics[name], self._tiers[name]
        confirmed = tier.confirm(index, real)
        if real is None:
            return ContrastMap.empty(len(confirmed))
        thresholds: dict[Tier, float] = {"provisional": self._single_look()}
        if tier.verdict is not None:
            thresholds["confirmed"] = tier.verdict.threshold
        self._clusterer.load(real.z)
        provisional = self._clusterer.active(thresholds["provisional"])
        active: dict[Tier, Bools] = {"confirmed": confirmed, "provisional": provisional}
        return ContrastMap(real.z, active, thresholds, real.dof)
