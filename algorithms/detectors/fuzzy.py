"""The three fuzzy detectors of Zhou (2007, chapter 4), and the fusion of their maps."""

from collections.abc import Sequence

import numpy as np

from boldstream.algorithms.core.arrays import F32, F64, Bools, Ints
from boldstream.algorithms.core.lattice import Lattice
from boldstream.algorithms.detectors.base import NO_CONTROL, Detector, Finding, Scene, neighbours
from boldstream.algorithms.detectors.fuzzy_model import EXAMPLES, learn, two_way_threshold
from boldstream.algorithms.detectors.window_features import WindowFeatures
from boldstream.algorithms.glm.contrasts import ALL
from boldstream.algorithms.glm.hrf import varied_responses

_CONTEXT = 3.0  # the thesis's alpha; its exponent m is 2
_SETTLED = 1e-3
_NEAREST = 1e-3  # squared distance, so that identical neighbours get a finite weight


class Fuzzy(Detector):
    """The fuzzy detectors.

    They work on blocks and not on contrasts, so they use the conditions of positive weight.
    """

    reads_volumes = always_splits = True

    def __init__(self, scene: Scene, method: str) -> None:
        super().__init__(scene)
        names = {name for row in scene.contrast.rows for name, weight in row.items() if weight > 0}
        self._events = [e for e in scene.events if e.amplitude > 0 and names & {ALL, e.trial_type}]
        self._method = method
        self._features = WindowFeatures(self._events, scene.tr, scene.lattice.count + 2 * EXAMPLES)
        self._respond = varied_responses(self._events, np.random.default_rng(0), EXAMPLES)

    def add(self, index: int, values: F32, confounds: F64) -> None:
        # The model's first examples pass through the same windows as the voxels. The inactive ones
        # are constant: examples of noise can make the model call every voxel inactive.
        examples = [self._respond((index + 0.5) * self.scene.tr), np.zeros(EXAMPLES)]
        self._features.add(index, np.concatenate([values, *examples], dtype=np.float32))

    def detect(self, z: F32) -> Finding:
        lattice = self.scene.lattice
        if (features := self._features.mean()) is None:
            return Finding(np.zeros(len(z), bool), "No block and its response has passed yet.", z)
        own, examples = features[: lattice.count], features[lattice.count :]
        if self._method == "ffm":
            membership = learn(own, examples)
        else:
            own = (own - own.min(axis=0)) / np.maximum(np.ptp(own, axis=0), 1e-6)
            first = own[[z.argmax(), z.argmin()]]
            membership = contextual_c_means(
                own, neighbours(lattice), first, self._method == "wcfcm"
            )
        return Finding(classify(membership, lattice, self._method), NO_CONTROL, z, membership)


def classify(membership: F32, lattice: Lattice, method: str) -> Bools:
    return two_way_threshold(membership, lattice) if method == "ffm" else membership > 0.5


def fuse(memberships: Sequence[F32]) -> F32:
    """Take the geometric mean of the memberships, and stretch it to run from 0 to 1."""
    mean = np.exp(np.log(np.maximum(memberships, 1e-30)).mean(axis=0))
    return np.asarray((mean - mean.min()) / max(float(np.ptp(mean)), 1e-12), np.float32)


def contextual_c_means(features: F32, near: Ints, first: F32, weighted: bool) -> F32:
    """Fuzzy c-means with spatial context, plain or weighted (Zhou 2007, section 4.3).

    Returns each voxel's membership of the class that starts at ``first[0]``, not at ``first[1]``.
    """
    own, inside = features.astype(np.float64), near < len(features)
    padded = np.vstack([own, np.zeros(own.shape[1])])
    # A voxel's cost is a weighted sum of squared distances, so three sums describe it.
    mass, moment, squares = np.ones(len(own)), own.copy(), (own**2).sum(axis=1)
    share = _CONTEXT / np.maximum(inside.sum(axis=1), 1)
    for column, present in zip(near.T, inside.T, strict=True):
        other, weight = padded[column], share * present
        if weighted:
            weight /= np.maximum(((other - own) ** 2).sum(axis=1), _NEAREST)
        mass += weight
        moment += weight[:, None] * other
        squares += weight * (other**2).sum(axis=1)

    def memberships(centres: F64) -> F64:
        costs = squares - 2 * centres @ moment.T + (centres**2).sum(axis=1)[:, None] * mass
        costs = np.maximum(costs, 1e-12)
        return np.asarray(costs[::-1] / costs.sum(axis=0))

    centres = first.astype(np.float64)
    for _ in range(200):
        pull = memberships(centres) ** 2
        centres, before = pull @ moment / (pull @ mass)[:, None], centres
        if np.sqrt(((centres - before) ** 2).mean()) < _SETTLED:
            break
    return np.asarray(memberships(centres)[0], np.float32)
