"""SPM's inference: smooth, fit, and judge peaks and clusters by random field theory."""

import math
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.special import ndtr, ndtri

from boldstream.algorithms.clustering.regions import label
from boldstream.algorithms.core.arrays import F32, F64, Bools
from boldstream.algorithms.core.lattice import Lattice
from boldstream.algorithms.core.smoothing import Smoother
from boldstream.algorithms.detectors.base import Detector, Finding, Scene, neighbours
from boldstream.algorithms.glm.model import RecursiveGlm

CLUSTER_Z = 3.09  # p = 0.001; at lower thresholds the law of cluster sizes fails
_ROUGH = 4 * math.log(2)


class Smoothness:
    """The FWHM along each axis, in voxels, from how residuals correlate with their neighbours'."""

    def __init__(self, lattice: Lattice) -> None:
        self._next = np.ascontiguousarray(neighbours(lattice)[:, 3:][:, ::-1].T)  # z, y, x
        self._squares = np.zeros(lattice.count + 1)
        self._products = np.zeros((3, lattice.count))

    def add(self, residuals: F64) -> None:
        padded = np.append(residuals, 0.0)
        self._squares += padded**2
        self._products += residuals * padded[self._next]

    def fwhm(self) -> F64:
        widths = []
        for products, partners in zip(self._products, self._next, strict=True):
            norms = np.sqrt(self._squares[:-1] * self._squares[partners])
            pairs = products[norms > 0] / norms[norms > 0]
            correlation = np.clip(pairs.mean() if len(pairs) else 0, 1e-3, 1 - 1e-6)
            widths.append(math.sqrt(-_ROUGH / 2 / math.log(correlation)))
        return np.array(widths)


@dataclass(frozen=True)
class Field:
    """A smooth Gaussian field in a mask: its resel counts in 0 to 3 dimensions (Worsley 1996)."""

    resels: F64
    voxels: int

    @classmethod
    def of(cls, mask: Bools, fwhm: F64) -> "Field":
        def cells(axes: tuple[int, ...]) -> int:
            """Edges, faces or cubes along these axes whose corners are all in the mask."""
            whole = mask
            for axis in axes:
                whole = np.delete(whole, 0, axis) & np.delete(whole, -1, axis)
            return int(whole.sum())

        count = {axes: cells(axes) for n in range(4) for axes in combinations(range(3), n)}
        resels = np.zeros(4)
        for axes in count:
            net = sum(n * (-1) ** (len(k) - len(axes)) for k, n in count.items() if {*axes} <= {*k})
            resels[len(axes)] += net / np.prod(fwhm[list(axes)])
        return cls(resels, count[()])

    def euler_characteristics(self, z: float) -> F64:
        """The expected Euler characteristic above ``z``, from each dimension."""
        d = np.arange(1, 4)
        hermite = np.array([1, z, z * z - 1]) * math.exp(-z * z / 2)
        terms: F64 = self.resels * [
            ndtr(-z),
            *(_ROUGH ** (d / 2) / math.tau ** ((d + 1) / 2) * hermite),
        ]
        return terms

    def peak_threshold(self, alpha: float) -> float:
        """The corrected threshold for peaks, or Bonferroni's where that is lower, as in SPM."""
        from scipy.optimize import brentq  # slow to import, and the service's start can spare it

        simple = float(-ndtri(alpha / self.voxels))

        def excess(z: float) -> float:
            return float(self.euler_characteristics(z).sum()) + math.log1p(-alpha)

        low = max(float(-ndtri(alpha)), math.sqrt(3))  # past the top of the curve
        return float(brentq(excess, low, simple)) if excess(simple) < 0 < excess(low) else simple

    def extent_threshold(self, alpha: float, z: float = CLUSTER_Z) -> float:
        """The voxels that any cluster above ``z`` reaches with chance ``alpha`` (Friston 1994)."""
        dimensions = int(np.flatnonzero(self.resels > 0).max(initial=0))
        if not dimensions:
            return math.inf
        expected = self.euler_characteristics(z)
        mean = self.voxels * ndtr(-z) / expected[dimensions]
        tail = math.log(max(expected.sum() / -math.log1p(-alpha), 1.0))
        return float(mean / math.gamma(dimensions / 2 + 1) * tail ** (dimensions / 2))


def large_clusters(lattice: Lattice, above: Bools, least: float) -> Bools:
    members, kept = np.flatnonzero(above), np.zeros(lattice.count, bool)
    labels = label(lattice, members)
    kept[members] = np.bincount(labels)[labels] >= least
    return kept


class RandomField(Detector):
    reads_volumes = True

    def __init__(self, scene: Scene) -> None:
        super().__init__(scene)
        self._smooth = Smoother(scene.lattice, scene.voxel_mm, scene.smoothing_mm)
        self._model = RecursiveGlm(scene.lattice, scene.tr, scene.model, scene.confounds)
        self._model.add_events(scene.events)
        self._smoothness = Smoothness(scene.lattice)

    def add(self, index: int, values: F32, confounds: F64) -> None:
        self._smoothness.add(self._model.update(index, self._smooth(values), confounds))

    def detect(self, z: F32) -> Finding:
        scene = self.scene
        if (smoothed := self._model.statistic(scene.contrast)) is None:
            return Finding(np.zeros(len(z), bool), "It cannot be estimated yet.", z)
        fwhm = self._smoothness.fwhm()
        field = Field.of(scene.lattice.mask, fwhm)
        peak, extent = (
            field.peak_threshold(scene.alpha / 2),
            field.extent_threshold(scene.alpha / 2),
        )
        active = (smoothed.z > peak) | large_clusters(scene.lattice, smoothed.z > CLUSTER_Z, extent)
        note = (
            f"Peaks over z {peak:.2f}, and clusters of {extent:.0f} voxels over z {CLUSTER_Z}, at "
            f"a smoothness of {np.prod(fwhm * scene.voxel_mm) ** (1 / 3):.1f} mm: the chance of "
            f"any false region is {scene.alpha:g}, for one look."
        )
        return Finding(active, note, smoothed.z)
