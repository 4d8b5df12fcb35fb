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
        alpha, falling = self.scene.alpha, np.sort(z)[::-1].astype(np.float64)
        passing = falling[ndtr(-falling) <= alpha * np.arange(1, len(z) + 1) / len(z)]
        note = f"The expected share of false voxels is {alpha:g} at most, for one look."
        return Finding(z >= passing.min(initial=np.inf), note, z)
