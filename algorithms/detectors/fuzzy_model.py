"""The fuzzy feature model: two rules, learned from examples and then from the subject (4.2)."""

import numpy as np
from scipy import ndimage
from scipy.special import expit

from boldstream.algorithms.core.arrays import F32, F64, Bools
from boldstream.algorithms.core.jit import kernel
from boldstream.algorithms.core.lattice import Lattice

EXAMPLES = 20  # of each class at first, and added in each round
_ROUNDS = 10
_RATE = 1.0
_SURE = 0.9
_NARROWEST = 0.05


def learn(features: F32, examples: F32) -> F32:
    """Each voxel's degree of activation. The first half of the ``examples`` is active."""
    voxels, known = features.astype(np.float64), examples.astype(np.float64)
    wanted = np.repeat([1.0, 0.0], len(known) // 2)
    centres, widths, outputs = known[[0, -1]], np.ones((2, known.shape[1])), np.array([1.0, 0.0])
    unused, rng = np.ones(len(voxels), bool), np.random.default_rng(0)
    for _ in range(_ROUNDS):
        order = rng.permutation(len(known))
        _train(known[order], wanted[order], centres, widths, outputs)
        firing = -0.5 * (((voxels[:, None] - centres) / widths) ** 2).sum(axis=2)
        odds = (firing[:, 0] - firing[:, 1]) * np.sign(outputs[0] - outputs[1])
        ranked = np.flatnonzero(unused)[np.argsort(odds[unused], kind="stable")]
        if len(ranked) < 2 * EXAMPLES:
            break
        chosen = np.r_[ranked[-EXAMPLES:], ranked[:EXAMPLES]]
        known, wanted = (
            np.vstack([known, voxels[chosen]]),
            np.r_[wanted, np.repeat([1, 0], EXAMPLES)],
        )
        unused[chosen] = False
    return np.asarray(expit(odds), np.float32)


def two_way_threshold(membership: F32, lattice: Lattice) -> Bools:
    """Sure voxels keep their class. The others take that of the sure voxels around them."""
    sure = np.where(membership >= _SURE, 1.0, np.where(membership <= 1 - _SURE, -1.0, 0.0))
    distance = np.linalg.norm(np.indices((5, 5, 5)) - 2, axis=0)
    weights = np.divide(1, distance, out=np.zeros_like(distance), where=distance > 0)
    votes = np.zeros(len(sure))
    for side, likeness in ((1, membership), (-1, 1 - membership)):
        around = ndimage.correlate(lattice.image(1.0 * (sure == side)), weights, mode="constant")
        votes += side * likeness * lattice.take(around)
    return np.asarray(np.where(sure != 0, sure, votes) > 0)


@kernel
def _train(samples: F64, wanted: F64, centres: F64, widths: F64, outputs: F64) -> None:
    """Gradient descent on the squared error, a sample at a time, until the error settles."""
    before = 1.0
    for _ in range(200):
        total = 0.0
        for n in range(len(samples)):
            odds = 0.0
            for rule in range(2):
                for k in range(samples.shape[1]):
                    odds += (rule - 0.5) * (
                        (samples[n, k] - centres[rule, k]) / widths[rule, k]
                    ) ** 2
            first = 1 / (1 + np.exp(-odds))
            output = first * outputs[0] + (1 - first) * outputs[1]
            error = output - wanted[n]
            total += 0.5 * error**2 / len(samples)
            for rule in range(2):
                share = 1 - first if rule else first
                pull = _RATE * error * (outputs[rule] - output) * share
                for k in range(samples.shape[1]):
                    off, width = samples[n, k] - centres[rule, k], widths[rule, k]
                    centres[rule, k] -= pull * off / width**2
                    widths[rule, k] = max(width - pull * off**2 / width**3, _NARROWEST)
                outputs[rule] -= _RATE * error * share
        if total < 1e-3 or abs(total - before) < 1e-5:
            break
        before = total
