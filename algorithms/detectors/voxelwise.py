"""Thresholds that take no account of space."""

import numpy as np
from scipy.special import ndtr, ndtri

from boldstream.algorithms.core.arrays import F32
from boldstream.algorithms.detectors.base import Detector, Finding


class Bonferroni(Detector):
    def detect(self, z: F32) -> Finding:
        alpha = self.scene.alpha
        threshold = -ndtri(alpha / len(z))
        note = f"z over {threshold:.2f}: the chance of any false voxel is {alpha:g}, for one look."
        return Finding(z > threshold, note, z)


class Fdr(Detector):
    """Benjamini and Hochberg (1995)."""

    def detect(self, z: F32) -> Finding:
        # scipy.stats is slow to import, and nothing else in the service needs it.
        from scipy.stats import false_discovery_control

        # SciPy refuses a map with NaN, so such a voxel counts as showing nothing.
        alpha, p = self.scene.alpha, np.nan_to_num(ndtr(-z.astype(np.float64)), nan=1.0)
        note = f"The expected share of false voxels is {alpha:g} at most, for one look."
        return Finding(false_discovery_control(p) <= alpha, note, z)
