"""The linear problem inside one Gauss-Newton step, solved with Tukey's biweight."""

import numpy as np

from boldstream.algorithms.core.arrays import F32, F64, Ints
from boldstream.algorithms.core.jit import kernel

_TUKEY = 4.685  # 95% efficient for Gaussian noise
_ENOUGH = 2_000  # residuals for a median
_CHUNK = 768  # samples at a time, so that their rows stay in the first-level cache
_GAIN_PRIOR = 2.0  # samples' worth of belief that a cell's gain has not changed


def robust_spread(residuals: F32, seen: F32) -> float:
    """The standard deviation, from the median size of the residuals with ``seen > 0``."""
    sizes = _sizes(residuals, seen, max(residuals.size // _ENOUGH, 1))
    if not sizes.size:
        return np.inf
    sizes.partition(sizes.size // 2)
    return 1.4826 * float(sizes[sizes.size // 2])


@kernel
def refine(
    design: F32, values: F32, bounds: Ints, weights: F32, target: F32, gains: F32, residuals: F32
) -> F64:
    """Fit ``target - gains`` by ``design[k, n]``, then what is left by `local_gains`.

    Returns the solution ``[k]``, adds to ``gains`` and overwrites ``residuals``.
    """
    for i in range(target.size):
        residuals[i] = target[i] - gains[i]
    solution = _solve(_normal_equations(design, residuals, weights))
    for k in range(len(design)):
        row, factor = design[k], np.float32(solution[k])
        for i in range(target.size):
            residuals[i] -= factor * row[i]
    regional = local_gains(residuals, values, weights, bounds)
    for i in range(target.size):
        gains[i] += regional[i]
    for i in range(target.size):
        residuals[i] -= regional[i]
    return solution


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
def _sizes(residuals: F32, seen: F32, stride: int) -> F32:
    sizes, count = np.empty(residuals.size // stride + 1, np.float32), 0
    for i in range(0, residuals.size, stride):
        sizes[count] = abs(residuals[i])
        count += seen[i] > 0
    return sizes[:count]


@kernel
def _weighted_dot(a: F32, b: F32, weights: F32) -> float:
    total = np.float32(0.0)
    for i in range(weights.size):
        total += a[i] * b[i] * weights[i]
    return float(total)


@kernel
def _normal_equations(design: F32, target: F32, weights: F32) -> F64:
    """The upper triangle, with the right-hand side as one more column."""
    count = len(design)
    system = np.zeros((count, count + 1))
    for start in range(0, target.size, _CHUNK):
        w = weights[start : start + _CHUNK]
        for j in range(count):
            row = design[j, start:]
            system[j, count] += _weighted_dot(row, target[start:], w)
            for k in range(j, count):
                system[j, k] += _weighted_dot(row, design[k, start:], w)
    return system


@kernel
def _solve(system: F64) -> F64:
    """By elimination, since a call of LAPACK costs more than a system this small."""
    count, ridge = len(system), 1e-12
    for j in range(count):
        ridge += 1e-6 * system[j, j]
    for j in range(count):
        system[j, j] += ridge  # leaves at zero whatever the image says nothing about
        for i in range(j + 1, count):
            for k in range(i, count + 1):
                system[i, k] -= system[j, i] / system[j, j] * system[j, k]
    solution = np.zeros(count)
    for j in range(count - 1, -1, -1):
        for k in range(j + 1, count):
            system[j, count] -= system[j, k] * solution[k]
        solution[j] = system[j, count] / system[j, j]
    return solution
