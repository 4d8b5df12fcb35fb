"""From a voxel's first autocorrelations to the variance of a filter over time."""

import numpy as np

from boldstream.algorithms.core.arrays import F32, F64
from boldstream.algorithms.core.jit import kernel

_CHUNK = 256
_MAX_PARTIAL = 0.9  # keeps every fitted process stationary
_LEAST_SHARE = 0.8  # of white noise's variance


@kernel
def add_scaled(total: F32, weight: np.float32, values: F32) -> None:
    for v in range(len(total)):
        total[v] += weight * values[v]


@kernel
def _add_rows(total: F32, weights: F32, rows: F32) -> None:
    """Add ``weights @ rows``, four rows to a pass, since storing the sums is what takes time."""
    whole = len(weights) // 4 * 4
    for k in range(0, whole, 4):
        a, b, c, d = weights[k], weights[k + 1], weights[k + 2], weights[k + 3]
        for v in range(len(total)):
            total[v] += (
                a * rows[k, v] + b * rows[k + 1, v] + c * rows[k + 2, v] + d * rows[k + 3, v]
            )
    for k in range(whole, len(weights)):
        a = weights[k]
        for v in range(len(total)):
            total[v] += a * rows[k, v]


@kernel
def _predict(gamma: F32, k: int, phi: F32, terms: int, out: F32) -> None:
    """What ``terms`` coefficients make of the autocovariances before lag ``k``."""
    whole = terms // 4 * 4
    for v in range(len(out)):
        out[v] = 0.0
    for j in range(0, whole, 4):
        i = k - 1 - j
        for v in range(len(out)):
            near = phi[j, v] * gamma[i, v] + phi[j + 1, v] * gamma[i - 1, v]
            out[v] += near + phi[j + 2, v] * gamma[i - 2, v] + phi[j + 3, v] * gamma[i - 3, v]
    for j in range(whole, terms):
        for v in range(len(out)):
            out[v] += phi[j, v] * gamma[k - 1 - j, v]


@kernel
def _extend(gamma: F32, order: int, work: F32) -> None:
    """Fill in the autocovariances past ``order`` (Levinson-Durbin), for a chunk of voxels."""
    phi, previous = work[:order], work[order : 2 * order]
    error, rest = work[2 * order], work[2 * order + 1]
    width, limit = gamma.shape[1], np.float32(_MAX_PARTIAL)
    for v in range(width):
        gamma[0, v] = error[v] = max(gamma[0, v], np.float32(1e-9))
    for k in range(1, order + 1):
        _predict(gamma, k, phi, k - 1, rest)
        for v in range(width):
            rest[v] = gamma[k, v] - rest[v]
        now, newest = gamma[k], phi[k - 1]
        for v in range(width):
            step = min(max(rest[v] / error[v], -limit), limit)
            now[v] += step * error[v] - rest[v]
            error[v] *= np.float32(1.0) - step * step
            newest[v] = step
        for j in range(k - 1):
            for v in range(width):
                previous[j, v] = phi[j, v]
        for j in range(k - 1):
            for v in range(width):
                phi[j, v] -= newest[v] * previous[k - 2 - j, v]
    for k in range(order + 1, len(gamma)):
        _predict(gamma, k, phi, order, gamma[k])


@kernel
def sandwich(
    squares: F64,
    correlations: F32,
    unbias: F32,
    tail: F32,
    weights: F32,
    out: F32,
    first: int,
    stop: int,
) -> None:
    """The variances of filters, into ``out``. ``weights`` are doubled, and ``tail`` negated."""
    order, lags = len(correlations), weights.shape[1]
    head = np.zeros((order + 1, _CHUNK), np.float32)
    gamma = np.zeros((lags, _CHUNK), np.float32)
    work = np.zeros((2 * order + 2, _CHUNK), np.float32)
    total = np.zeros(_CHUNK, np.float32)
    for start in range(first, stop, _CHUNK):
        width = min(_CHUNK, stop - start)
        for i in range(order + 1):
            for v in range(_CHUNK):
                head[i, v] = unbias[i, 0]
            for lag in range(order):
                add_scaled(head[i, :width], unbias[i, lag + 1], correlations[lag, start:])
            for v in range(_CHUNK):
                gamma[i, v] = head[i, v]
        _extend(gamma, order, work)
        # The lags past the model's order bias the residuals too: correct for them once.
        for i in range(order + 1):
            for v in range(_CHUNK):
                gamma[i, v] = head[i, v]
            _add_rows(gamma[i], tail[i], gamma[order + 1 :])
        _extend(gamma, order, work)
        for i in range(len(weights)):
            for v in range(_CHUNK):
                total[v] = gamma[0, v]
            _add_rows(total, weights[i, 1:], gamma[1:])
            # Where pulse or breathing dominates, the model promises far too little slow noise.
            floor = np.float32(_LEAST_SHARE) * unbias[0, 0]
            result, scale = out[i, start:], squares[start:]
            for v in range(width):
                result[v] = max(total[v], floor) * np.float32(scale[v])
