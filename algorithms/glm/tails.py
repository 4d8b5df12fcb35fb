"""From t and F to z, through the tail probability."""

import numpy as np
from scipy.special import betainc, betaln, ndtri, ndtri_exp

from boldstream.algorithms.core.arrays import F32, F64
from boldstream.algorithms.core.jit import kernel

_CHUNK = 1024
_POINTS = 256
_KNEE = 4.0  # the table is even in x / (x + knee), so it is finest where decisions are made
_GRID = np.arange(_POINTS) / _POINTS
KNOTS = _KNEE * _GRID / (1 - _GRID)
_LOWEST_Z = -8.0  # an F of zero has no finite z


def _log_tail(f: F64, q: int, dof: float) -> F64:
    """log P(F > f), also where the probability itself underflows."""
    a, b, x = dof / 2, q / 2, dof / (dof + q * f)
    tail = betainc(a, b, x)
    logs: F64 = np.log(np.maximum(tail, 1e-290))
    if (far := tail < 1e-290).any():
        x = x[far]
        logs[far] = a * np.log(x) + (b - 1) * np.log1p(-x) - np.log(a) - betaln(a, b)
    return logs


def exact_z(root: F64, dof: float, q: int | None) -> F64:
    """The z with the same upper tail as ``t = root``, or with ``q``, as ``F = root ** 2``."""
    z: F64
    if q is None:
        z = -np.sign(root) * ndtri_exp(_log_tail(root**2, 1, dof) - np.log(2))
    else:
        below = ndtri(betainc(q / 2, dof / 2, q * root**2 / (dof + q * root**2)))
        z = np.where(below < 0, below, -ndtri_exp(_log_tail(root**2, q, dof)))
        z = np.maximum(z, _LOWEST_Z)
    return z


def to_z(root: F32, dof: float, q: int | None = None) -> F32:
    """`exact_z` for a whole map, by interpolation in a table."""
    z = interpolate(root, exact_z(KNOTS, dof, q).astype(np.float32))
    # The table is too coarse for enormous values, and for the pole of F at zero.
    size = np.abs(root)
    coarse = np.flatnonzero(size > 40 if q is None else (size > 40) | (size < 0.08))
    if len(coarse):
        z[coarse] = exact_z(root[coarse].astype(np.float64), dof, q)
    return z


@kernel
def interpolate(root: F32, table: F32) -> F32:
    """Apply the odd function whose values at `KNOTS` are ``table``."""
    z, last = np.empty_like(root), np.float32(_POINTS - 2)
    knots, values = np.empty(_CHUNK, np.uint32), np.empty((2, _CHUNK), np.float32)
    low, high = values[0], values[1]
    # Only the look-up is done a voxel at a time; the loops around it vectorise.
    for start in range(0, len(root), _CHUNK):
        given, out = root[start:], z[start : start + _CHUNK]
        for v in range(len(out)):
            size = abs(given[v])
            place = np.float32(_POINTS) * size / (size + np.float32(_KNEE))
            knot = np.int32(place if place < last else last)
            knots[v], out[v] = knot, place - np.float32(knot)
        for v in range(len(out)):
            low[v], high[v] = table[knots[v]], table[np.uint32(knots[v] + 1)]
        for v in range(len(out)):
            value = low[v] + out[v] * (high[v] - low[v])
            out[v] = -value if given[v] < 0 else value
    return z
