"""Bayesian segmentation with a Markov random field (Rajapakse and Piyaratna 2001)."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from boldstream.algorithms.core.arrays import F32, F64, Bools, Ints
from boldstream.algorithms.core.jit import kernel
from boldstream.algorithms.detectors.base import NO_CONTROL, Detector, Finding, neighbours

Spins = NDArray[np.int8]  # 1 active, -1 not; a last 0 stands for every voxel outside the mask

_ROUNDS = 100
_START = 3.0  # the paper's T0
# The paper's energy is the sum of all voxels' local energies (equations 7 and 11). So it counts a
# voxel's own potential once, and each pair of neighbours twice.
_COUNTED = np.array([1.0, 2.0, 2.0])
# Each combination of the face neighbours' sum and the edge neighbours'.
_CONTEXTS = np.array([(1.0, a, b) for a in range(-6, 7) for b in range(-12, 13)])


class Mrf(Detector):
    always_splits = True

    def detect(self, z: F32) -> Finding:
        return Finding(segment(z, neighbours(self.scene.lattice, 2)), NO_CONTROL, z)


def segment(z: F32, near: Ints) -> Bools:
    """The most probable two classes, by simulated annealing."""
    rng, values = np.random.default_rng(0), z.astype(np.float64)
    spins = np.append(np.where(_two_gaussians(values), 1, -1), 0).astype(np.int8)
    table, prior = near.astype(np.uint32), np.zeros(3)
    for turn in range(_ROUNDS):
        active = spins[:-1] > 0
        if min(active.sum(), (~active).sum()) < 2:
            break
        prior = fit_prior(_count_contexts(spins, table), prior)
        odds = _log_odds(values, active.astype(np.float64))
        allowance = _START / (3 * (turn + 1)) * rng.standard_exponential(len(z))
        if not _sweep(spins, table, odds, _COUNTED * prior, allowance):
            break
    return spins[:-1] > 0


def fit_prior(counts: Ints, start: F64) -> F64:
    """The log odds of a voxel's being active, and what each face and edge neighbour adds.

    This is maximum pseudo-likelihood. As in the paper, no neighbour's weight may be negative.
    """
    free = np.ones(3, bool)
    while True:
        weights = np.zeros(3)
        weights[free] = _logistic_fit(_CONTEXTS[:, free], counts, start[free])
        if weights[1:].min() >= 0:
            return weights
        free[1 + weights[1:].argmin()] = False


def _logistic_fit(contexts: F64, counts: Ints, weights: F64) -> F64:
    """Newton's method. A slight penalty keeps the weights finite for a perfectly smooth map."""
    active, total = counts[:, 1], counts.sum(axis=1)
    for _ in range(50):
        chance = expit(contexts @ weights)
        slope = contexts.T @ (active - total * chance) - weights
        curve = (contexts.T * (total * chance * (1 - chance))) @ contexts + np.eye(len(weights))
        step = np.linalg.solve(curve, slope)
        weights = weights + step / max(1.0, float(np.abs(step).max()) / 0.3)
        if np.abs(step).max() < 1e-4:
            break
    return weights


def _two_means(values: F64) -> Bools:
    cut = (values.min() + values.max()) / 2
    for _ in range(200 if np.ptp(values) else 0):
        above = values > cut
        cut, before = (values[above].mean() + values[~above].mean()) / 2, cut
        if cut == before:
            break
    return np.asarray(values > cut)


def _two_gaussians(values: F64) -> Bools:
    """Split the values in two by fitting a mixture of Gaussians with EM.

    K-means would cut through the middle of the noise, and annealing never undoes that.
    """
    active = _mixture(values, values[~_two_means(values)].max())
    # Where both tails are heavy, EM can give both to the lower class; then start from the upper.
    return active if active[values.argmax()] else _mixture(values, values.mean() + 3 * values.std())


def _mixture(values: F64, cut: float) -> Bools:
    counts, edges = np.histogram(values, 512)
    bins = (edges[:-1] + edges[1:]) / 2
    chance = (bins > cut).astype(np.float64)
    for _ in range(300):
        share = counts @ chance / len(values)
        if not 1 <= share * len(values) <= len(values) - 1:
            break
        chance = expit(_log_odds(bins, chance, counts) + np.log(share / (1 - share)))
    return np.asarray(np.interp(values, bins, chance) > 0.5)


def _log_odds(values: F64, chance: F64, counts: Ints | int = 1) -> F64:
    """The likelihood of "active" over that of "not", for Gaussians fitted to each class."""
    densities = []
    for weights in (counts * chance, counts * (1 - chance)):
        mean = np.average(values, weights=weights)
        spread = max(np.sqrt(np.average((values - mean) ** 2, weights=weights)), 1e-2)
        densities.append(-0.5 * ((values - mean) / spread) ** 2 - np.log(spread))
    odds = densities[0] - densities[1]
    # The wider class would also claim the far tail on the other class's side.
    return np.asarray(np.where(values < mean, np.minimum(odds, 0), odds))


@kernel
def _sums(spins: Spins, near: NDArray[Any], v: int) -> tuple[int, int]:
    faces = edges = 0
    for k in range(6):
        faces += spins[near[v, k]]
    for k in range(6, 18):
        edges += spins[near[v, k]]
    return faces, edges


@kernel
def _count_contexts(spins: Spins, near: NDArray[Any]) -> Ints:
    counts = np.zeros((13 * 25, 2), np.int64)
    for v in range(len(near)):
        faces, edges = _sums(spins, near, v)
        counts[(faces + 6) * 25 + edges + 12, (spins[v] + 1) // 2] += 1
    return counts


@kernel
def _sweep(spins: Spins, near: NDArray[Any], odds: F64, prior: F64, allowance: F64) -> int:
    """Metropolis: a flip is taken if it costs less energy than its random allowance."""
    flips = 0
    for v in range(len(near)):
        faces, edges = _sums(spins, near, v)
        if spins[v] * (odds[v] + prior[0] + prior[1] * faces + prior[2] * edges) < allowance[v]:
            spins[v] = -spins[v]
            flips += 1
    return flips
