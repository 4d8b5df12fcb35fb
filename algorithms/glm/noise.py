"""Each voxel's noise: its variance and an autoregressive model of its serial correlation."""

from copy import copy
from functools import partial

import numpy as np
from numpy.typing import NDArray

from boldstream.algorithms.core.arrays import F32, F64, Bools
from boldstream.algorithms.core.jit import kernel
from boldstream.algorithms.core.lattice import Lattice
from boldstream.algorithms.core.parallel import beside, in_halves
from boldstream.algorithms.glm.autoregression import add_scaled, sandwich

_POOLED_VARIANCE = 0.1  # of a neighbourhood's mean, in units of one voxel's


class NoiseModel:
    """Sums of lagged products of the recursive residuals, and the variances that they imply.

    Filters over time are described by their autocorrelations, ``weights[q, lags + 1]``.
    """

    def __init__(self, lattice: Lattice, order: int) -> None:
        self._lattice, self.order = lattice, order
        self._squares = np.zeros(lattice.count)
        self._products = np.zeros((order, lattice.count), np.float32)
        self._past = np.zeros((order, lattice.count), np.float32)
        self._boxes = np.zeros((2, 3, lattice.size), np.float32)
        self._neighbours = ones = np.ones(lattice.count, np.float32)
        _pool(ones, lattice.short_places, lattice.row, lattice.plane, self._boxes[0], ones)
        self._bias = np.zeros((order + 1, order + 1))
        self._dof = 0
        self._shrunk: tuple[F32, float, float] | None = None
        self._silent = np.zeros(lattice.count, bool)

    def add(self, residuals: F64) -> None:
        """Take the next volume's residuals; zeros stand for one that is not fitted."""
        _accumulate(residuals, self._squares, self._products, self._past)

    def settle(self, bias: F64, dof: int, totals: F64, count: int, lost: Bools | None) -> None:
        """Prepare for questions, given `LaggedDesign.bias` and the sums of ``count`` samples."""
        self._bias, self._dof, self._shrunk = bias, dof, None
        self._silent = _constant(self._squares, totals, count)
        if lost is not None:
            self._silent |= lost

    def precision(self, weights: F64) -> F32:
        """1 / SD ``[q, voxels]`` of unit-length filters; 0 where a voxel has no statistic."""
        out = np.empty((len(weights), self._lattice.count), np.float32)
        if self.order:
            unbias = np.linalg.inv(self._bias[:, : self.order + 1])
            variances = partial(
                sandwich,
                self._squares,
                self._correlations()[0],
                unbias.astype(np.float32),
                (-unbias @ self._bias[:, self.order + 1 :]).astype(np.float32),
                np.ascontiguousarray(2 * weights, np.float32),
                out,
            )
            in_halves(variances, self._lattice.count, len(weights))
        else:
            out[:] = self._squares / self._dof
        _invert_roots(out, self._silent)
        return out

    def effective_dof(self, weights: F64) -> float:
        """Degrees of freedom less what correlation, and estimating it, cost (Worsley 2005)."""
        if not self.order:
            return float(self._dof)
        _, roughness, colour = self._correlations()
        spread = float((weights[:, 1 : self.order + 1] ** 2).sum(axis=1).mean())
        return self._dof / (1 + 2 * (1 - roughness) * colour + 2 * roughness * spread)

    def snapshot(self) -> "NoiseModel":
        """A copy that another thread may question while this one goes on."""
        other = copy(self)
        other._squares, other._products = self._squares.copy(), self._products.copy()
        other._bias, other._boxes = self._bias.copy(), np.zeros(self._boxes.shape, np.float32)
        return other

    def restored(self, parts: F32, weights: F64, white: F32 | float = 0.0) -> "NoiseModel":
        """The model if the fitted ``parts[q, voxels]``, along such filters, were noise too.

        ``white`` is a further sum of squares, without serial correlation.
        """
        other, head = self.snapshot(), weights[:, : self.order + 1]
        for part, lagged in zip(parts, head.astype(np.float32), strict=True):
            other._squares += part**2
            other._products += lagged[1:, None] * part**2
        other._squares += white
        other._bias += head.T @ (weights * np.r_[1, [2] * (weights.shape[1] - 1)])
        other._dof, other._shrunk = self._dof + len(parts), None
        return other

    def _correlations(self) -> tuple[F32, float, float]:
        """Each voxel's own estimate, drawn to its neighbours' as far as they differ by chance.

        Also its sampling variance, in units of an estimate from the voxel alone, and the sum of
        the squares of its means.
        """
        if self._shrunk is None:
            grid = self._lattice
            own, local = np.empty((2, *self._products.shape), np.float32)
            _normalise(self._products, self._squares, own)

            def pool(first: int) -> None:
                box = self._boxes[first]
                for lag in range(first, self.order, 2):
                    _pool(own[lag], grid.short_places, grid.row, grid.plane, box, local[lag])

            beside(partial(pool, 0), partial(pool, 1), grid.count * (self.order > 1))
            scatter = self._dof * _split(own, local, self._neighbours) / own.size
            trust = 1.0 - 1.0 / scatter if scatter > 1 else 0.0
            # Less scatter than chance means that neighbours share their noise, and their error.
            pooled = max(_POOLED_VARIANCE, 1 - scatter)
            add_scaled(local.ravel(), np.float32(trust), own.ravel())
            colour = float((local.mean(axis=1) ** 2).sum())
            self._shrunk = local, trust**2 + pooled * (1 - trust**2), colour
        return self._shrunk


@kernel
def _accumulate(residuals: F64, squares: F64, products: F32, past: F32) -> None:
    for v in range(len(residuals)):
        squares[v] += residuals[v] ** 2
    for lag in range(len(past) - 1, -1, -1):
        total, earlier = products[lag], past[lag]
        for v in range(len(residuals)):
            total[v] += np.float32(residuals[v]) * earlier[v]
        for v in range(len(residuals)):
            earlier[v] = past[lag - 1, v] if lag else np.float32(residuals[v])


@kernel
def _add_three(a: F32, b: F32, c: F32, out: F32) -> None:
    for i in range(len(out)):
        out[i] = a[i] + b[i] + c[i]


@kernel
def _pool(
    values: F32, places: NDArray[np.uint32], row: int, plane: int, box: F32, out: F32
) -> None:
    """Each voxel's sum over the 27 around it."""
    image, line, square = box[0], box[1], box[2]
    for v in range(len(values)):
        image[places[v]] = values[v]
    _add_three(image[:-2], image[1:-1], image[2:], line[1:-1])
    _add_three(line[: -2 * row], line[row:-row], line[2 * row :], square[row:-row])
    _add_three(square[: -2 * plane], square[plane:-plane], square[2 * plane :], line[plane:-plane])
    for v in range(len(values)):
        out[v] = line[places[v]]


@kernel
def _constant(squares: F64, totals: F64, count: int) -> Bools:
    """The voxels that have only rounding error for noise."""
    constant = np.empty(len(squares), np.bool_)
    for v in range(len(squares)):
        constant[v] = squares[v] <= (1e-7 / count * totals[v]) ** 2
    return constant


@kernel
def _normalise(products: F32, squares: F64, out: F32) -> None:
    for lag in range(len(products)):
        for v in range(len(squares)):
            out[lag, v] = products[lag, v] / np.float32(max(squares[v], 1e-30))


@kernel
def _split(own: F32, local: F32, neighbours: F32) -> float:
    """Turn ``local`` sums into means, and ``own`` into departures; return their sum of squares."""
    total = 0.0
    for lag in range(len(own)):
        for v in range(len(neighbours)):
            local[lag, v] /= neighbours[v]
        for v in range(len(neighbours)):
            own[lag, v] -= local[lag, v]
            total += own[lag, v] * own[lag, v]
    return total


@kernel
def _invert_roots(variances: F32, silent: Bools) -> None:
    for row in variances:
        for v in range(len(silent)):
            row[v] = np.float32(0.0) if silent[v] else np.float32(1.0) / np.sqrt(row[v])
