"""How well repeated runs agree (Salli et al. 2001), and what they show together."""

from collections.abc import Sequence

import numpy as np

from boldstream.algorithms.core.arrays import F32, Bools
from boldstream.algorithms.glm.tails import exact_z


def dice(first: Bools, second: Bools) -> float | None:
    """The Dice overlap of two masks, or None if both are empty."""
    total = int(first.sum() + second.sum())
    return 2 * int((first & second).sum()) / total if total else None


def fixed_effects(effects: Sequence[F32], variances: Sequence[F32], dofs: Sequence[float]) -> F32:
    """The z of the mean effect, weighted by precision. A run with a variance of 0 is left out."""
    variance = np.array(variances, np.float64)
    weights = np.divide(1, variance, out=np.zeros_like(variance), where=variance > 0)
    t = (weights * effects).sum(axis=0) / np.sqrt(np.maximum(weights.sum(axis=0), 1e-300))
    z, patterns = np.zeros(t.shape, np.float32), np.tensordot(dofs, weights > 0, 1)
    for dof in np.unique(patterns[patterns > 0]):
        z[patterns == dof] = exact_z(t[patterns == dof], float(dof), None)
    return z


def stouffer(maps: Sequence[F32]) -> F32:
    """Combine runs' z for an F contrast, which has no single effect. A z of 0 is left out."""
    counts = np.maximum(np.count_nonzero(maps, axis=0), 1)
    return np.asarray(np.sum(maps, axis=0) / np.sqrt(counts), np.float32)
