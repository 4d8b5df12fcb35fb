"""The linear problem inside one Gauss-Newton step, solved with Tukey's biweight."""

import numpy as np

from boldstream.algorithms.arrays import F32, F64, Ints
from boldstream.algorithms.jit import kernel

_TUKEY = 4.685  # 95% efficient for Gaussian noise
_ENOUGH = 2_000  # residuals for a median
_GAIN_PRIOR = 2.0  # samples' worth of belief that a cell's gain has not changed


def robust_spread(residuals: F32, seen: F32) -> float:
    """The standard deviation, from the median size of the residuals with ``seen > 0``."""
    stride = max(residuals.size // _ENOUGH, 1)
    sizes = np.abs(residuals[::stride][seen[::stride] > 0])
    if not sizes.size:
        return np.inf
    return 1.4826 * float(np.partition(sizes, sizes.size // 2)[sizes.size // 2])


def solve(design: F32, target: F32, weights: F32) -> tuple[F64, F32]:
    """Weighted least squares for ``design[k, n]``: the solution ``[k]`` and residuals ``[n]``."""
    matrix, vector = _normal_equations(design, target, weights)
    # The ridge leaves at zero whatever the image says nothing about.
    matrix += np.eye(len(vector)) * (1e-6 * matrix.trace() + 1e-12)
    solution = np.linalg.solve(matrix, vector).astype(np.float64)
    return solution, _residuals(design, target, solution)


@kernel
def local_gains(target: F32, values: F32, weights: F32, bounds: Ints) -> F32:
    """The part of ``target`` that a multiple of ``values`` explains in each run of ``bounds``."""
    explained = np.empty_like(target)
    for cell in range(bounds.size - 1):
        start, end = bounds[cell], bounds[cell + 1]
        v, w, out = values[start:end], weights[start:end], explained[start:end]
        gain = _weighted_dot(target[start:end], v, w) / (_weighted_dot(v, v, w) + _GAIN_PRIOR)
        for i in range(v.size):
            out[i] = np.float32(gain) * v[i]
    return explained


@kernel
def _residuals(design: F32, target: F32, solution: F64) -> F32:
    residuals = target.copy()
    for k in range(design.shape[0]):
        row, factor = design[k], np.float32(solution[k])
        for i in range(target.size):
            residuals[i] -= factor * row[i]
    return residuals


@kernel
def biweights(residuals: F32, seen: F32, slopes: F32, noise: float, slack: float) -> F32:
    """Tukey's weights, times the prior weights ``seen``.

    A residual is judged against ``noise`` plus what ``slack`` mm of misalignment would cause,
    given the image's ``slopes`` (per mm): otherwise the very edges that reveal a movement would
    be taken for outliers.
    """
    weights = np.empty_like(residuals)
    floor, per_slope = np.float32((_TUKEY * noise) ** 2), np.float32((_TUKEY * slack) ** 2)
    for i in range(residuals.size):
        limit = floor + per_slope * slopes[i] * slopes[i]
        root = max(np.float32(1.0) - residuals[i] * residuals[i] / limit, np.float32(0.0))
        weights[i] = seen[i] * root * root
    return weights


@kernel
def _weighted_dot(a: F32, b: F32, weights: F32) -> float:
    total = np.float32(0.0)
    for i in range(weights.size):
        total += a[i] * b[i] * weights[i]
    return float(total)


@kernel
def _normal_equations(design: F32, target: F32, weights: F32) -> tuple[F64, F64]:
    count = design.shape[0]
    matrix, vector = np.empty((count, count)), np.empty(count)
    for j in range(count):
        vector[j] = _weighted_dot(design[j], target, weights)
        for k in range(j + 1):
            matrix[j, k] = matrix[k, j] = _weighted_dot(design[j], design[k], weights)
    return matrix, vector
