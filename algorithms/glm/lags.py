"""Lagged products of the design, which tie serial correlation to variances and to residuals."""

import numpy as np

from boldstream.algorithms.core.arrays import F64, Ints
from boldstream.algorithms.glm.least_squares import rearranged

HISTORY = 256  # rows that are kept


class LaggedDesign:
    """Keeps, at a fixed cost per volume, what the noise model needs to know of the design.

    ``bias[l, j]`` is the share of the true autocovariance at lag ``j`` in the expected sum of
    products of recursive residuals ``l`` volumes apart. A recursive residual weighs its own sample
    by ``alpha`` and each earlier sample ``s`` by ``x[s] . gain``, so sums over old samples
    collapse into lagged cross-products of the rows, and only the last few are handled singly.
    """

    def __init__(self, columns: int, order: int, lags: int) -> None:
        self._order, self._span = order, order + lags + 2
        self.rows = np.zeros((HISTORY, columns))  # newest first; zero if not fitted
        self._gains = np.zeros((order + 1, columns))
        self._alphas = np.zeros(order + 1)
        self._old = np.zeros((lags + 1, columns, columns))
        self._recent = np.arange(order + 1)
        self._earlier = self._recent[:, None] + np.arange(lags + 1)
        self.bias = np.zeros((order + 1, lags + 1))

    def add(self, row: F64, gain: F64, alpha: float) -> None:
        """Take the next volume; all zeros stand for one that is not fitted."""
        self.rows = np.vstack([row, self.rows[:-1]])
        self._gains = np.vstack([gain, self._gains[:-1]])
        self._alphas = np.append(alpha, self._alphas[:-1])
        aged = self.rows[self._order + 1 : self._span]
        self._old += aged[0][None, :, None] * aged[:, None, :]

        filters = np.triu(self._gains @ self.rows[: self._span].T, 1)
        filters[self._recent, self._recent] = self._alphas
        both_ways = self._old @ gain + gain @ self._old
        products = self._gains @ both_ways.T
        products += filters[0, self._recent] @ filters[:, self._earlier]
        products += filters[:, self._recent] @ filters[0, self._earlier]
        products[:, 0] /= 2
        self.bias += products

    def products(self, coefficients: F64) -> F64:
        """Lagged products ``[lags + 1, q, q]`` of the series ``X b``, given ``b[q, columns]``."""
        series = coefficients @ self.rows[: self._span].T
        recent = np.einsum("it,ktl->lik", series[:, self._recent], series[:, self._earlier])
        total: F64 = coefficients @ self._old @ coefficients.T + recent
        return total

    def absorb_first(self, factor_row: F64) -> None:
        """Fold the first column into the others, before it is dropped.

        Its coefficient is from now on a fixed combination of theirs, given by ``R``'s first row.
        """
        if factor_row[0] != 0:
            fold = np.eye(len(factor_row))
            fold[0] -= factor_row / factor_row[0]
            self.rows = self.rows @ fold
            self._old = fold.T @ self._old @ fold

    def rearrange(self, sources: Ints) -> None:
        """Follow `Factors.rearrange`."""
        self.rows = rearranged(self.rows, sources, 1)
        self._gains = rearranged(self._gains, sources, 1)
        self._old = rearranged(rearranged(self._old, sources, 1), sources, 2)
