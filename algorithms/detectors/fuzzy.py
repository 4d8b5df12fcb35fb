"""The three fuzzy detectors of Zhou (2007, chapter 4), and the fusion of their maps."""

from collections.abc import Sequence

import numpy as np

from boldstream.algorithms.core.arrays import F32, F64, Bools
from boldstream.algorithms.core.lattice import Lattice
from boldstream.algorithms.detectors.base import NO_CONTROL, Detector, Finding, Scene, neighbours
from boldstream.algorithms.detectors.fuzzy_clustering import contextual_c_means
from boldstream.algorithms.detectors.fuzzy_model import EXAMPLES, learn, two_way_threshold
from boldstream.algorithms.detectors.window_features import WindowFeatures
from boldstream.algorithms.glm.contrasts import ALL
from boldstream.algorithms.glm.hrf import varied_responses


class Fuzzy(Detector):
    """These know blocks but no contrasts, so they take the conditions of positive weight."""

    reads_volumes = always_splits = True

    def __init__(self, scene: Scene, method: str) -> None:
        super().__init__(scene)
        names = {name for row in scene.contrast.rows for name, weight in row.items() if weight > 0}
        self._events = [e for e in scene.events if e.amplitude > 0 and names & {ALL, e.trial_type}]
        self._method, self._rng = method, np.random.default_rng(0)
        self._features = WindowFeatures(self._events, scene.tr, scene.lattice.count + 2 * EXAMPLES)
        self._respond = varied_responses(self._events, self._rng, EXAMPLES)

    def add(self, index: int, values: F32, confounds: F64) -> None:
        # The model's first examples pass through the same windows as the voxels.
        examples = [self._respond((index + 0.5) * self.scene.tr), self._rng.normal(size=EXAMPLES)]
        self._features.add(index, np.concatenate([values, *examples], dtype=np.float32))

    def detect(self, z: F32) -> Finding:
        lattice = self.scene.lattice
        if (features := self._features.mean()) is None:
            return Finding(np.zeros(len(z), bool), "No block and its response has passed yet.", z)
        own = features[: lattice.count]
        features = (features - own.min(axis=0)) / np.maximum(np.ptp(own, axis=0), 1e-6)
        own, examples = features[: lattice.count], features[lattice.count :]
        if self._method == "ffm":
            membership = learn(own, examples)
        else:
            first = own[[z.argmax(), z.argmin()]]
            membership = contextual_c_means(
                own, neighbours(lattice), first, self._method == "wcfcm"
            )
        return Finding(classify(membership, lattice, self._method), NO_CONTROL, z, membership)


def classify(membership: F32, lattice: Lattice, method: str) -> Bools:
    return two_way_threshold(membership, lattice) if method == "ffm" else membership > 0.5


def fuse(memberships: Sequence[F32]) -> F32:
    """Their geometric mean, stretched to run from 0 to 1."""
    mean = np.exp(np.log(np.maximum(memberships, 1e-30)).mean(axis=0))
    return np.asarray((mean - mean.min()) / max(float(np.ptp(mean)), 1e-12), np.float32)
