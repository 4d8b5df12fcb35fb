"""Pairwise Granger causality, in Geweke's measure (Zhou 2007, section 2.4.3)."""

from itertools import permutations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import fdtrc

from boldstream.algorithms.core.arrays import F64


def granger(series: F64, order: int = 1) -> tuple[F64, F64] | None:
    """``[from, to]``: the log ratio of residual variances, and its p. None if too short."""
    if len(series) <= order:
        return None
    windows = sliding_window_view(series, order + 1, axis=0)
    windows = windows[np.isfinite(windows).all(axis=(1, 2))]
    count, dof = series.shape[1], len(windows) - 2 * order - 1
    if dof < 10:
        return None
    windows = windows - windows.mean(axis=0)

    def unexplained(target: int, sources: list[int]) -> float:
        past, now = windows[:, sources, :-1].reshape(len(windows), -1), windows[:, target, -1]
        return max(float(((now - past @ np.linalg.lstsq(past, now)[0]) ** 2).sum()), 1e-30)

    ratios, alone = np.ones((count, count)), [unexplained(j, [j]) for j in range(count)]
    for i, j in permutations(range(count), 2):
        ratios[i, j] = max(alone[j] / unexplained(j, [i, j]), 1.0)
    return np.log(ratios), fdtrc(order, dof, (ratios - 1) * dof / order)
