"""Recursive least squares by Givens rotations.

Voxels that share a design share one small triangular factor ``R`` (``R'R = X'X``). A new row is
rotated into it, and the same rotations are applied to each voxel's ``Q'y``. What is left of the
new sample is its recursive residual: these are uncorrelated for white noise, and their squares sum
to the residual sum of squares.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from boldstream.algorithms.core.arrays import F32, F64, Ints
from boldstream.algorithms.core.jit import kernel
from boldstream.algorithms.core.parallel import in_halves

_DEPENDENT = 1e-9  # a column this close to the earlier ones adds no rank
_CHUNK = 512  # voxels at a time, so that they stay in the first-level cache


@dataclass(frozen=True)
class Rotations:
    """What one row did to the factors: ``[groups, columns]`` each."""

    cosines: F64
    sines: F64


class Factors:
    """The triangular factors of ``groups`` designs with the same columns."""

    def __init__(self, groups: int, columns: int) -> None:
        self.r = np.zeros((groups, columns, columns))
        self.dof = np.zeros(groups, np.int64)

    def shrink(self, columns: Ints, sizes: F64) -> None:
        """Before the first row, add ``sizes`` squared to these columns' diagonal of ``X'X``."""
        self.r[:, columns, columns] = sizes

    def add(self, rows: F64) -> Rotations:
        """Take the next design row of each group, ``[groups, columns]``."""
        rotations = Rotations(np.ones(rows.shape), np.zeros(rows.shape))
        _rotate_in(self.r, rows.copy(), rotations.cosines, rotations.sines, self.dof)
        return rotations

    def directions(self, contrasts: F64) -> F64 | None:
        """Solve ``R'w = c`` for contrasts ``[q, columns]``; None unless all are estimable.

        ``w . Q'y`` estimates the contrast with variance ``|w|^2``. Shape ``[groups, q, columns]``.
        """
        solved = np.zeros((len(self.r), *contrasts.shape))
        return solved if _forward(self.r, np.ascontiguousarray(contrasts), solved) else None

    def coefficients(self, group: int, vector: F64) -> F64:
        """Solve ``R b = vector``, with zeros for columns that add no rank."""
        return _backward(self.r[group], np.ascontiguousarray(vector))

    def gain(self, group: int, row: F64) -> F64:
        """``(X'X)^- row``: how the rows so far combine to predict a sample with this row."""
        solved = np.zeros((1, 1, len(row)))
        _forward(self.r[group : group + 1], row[None].copy(), solved)
        return self.coefficients(group, solved[0, 0])

    def rearrange(self, sources: Ints) -> None:
        """See `rearranged`. Only the first column may be dropped, once it is zero for good."""
        self.r = rearranged(rearranged(self.r, sources, 1), sources, 2)


class Projections:
    """``Q'y`` for series that are sorted by group; group ``g`` is ``bounds[g]:bounds[g + 1]``."""

    def __init__(self, bounds: Ints, columns: int) -> None:
        self._bounds = bounds
        self._z = np.zeros((columns, bounds[-1]))

    def add(self, rotations: Rotations, values: F32) -> F64:
        """Take each series' next sample, and return its recursive residual."""
        residuals = values.astype(np.float64)
        turns = rotations.cosines, rotations.sines
        in_halves(partial(_apply, *turns, self._bounds, self._z, residuals), len(values))
        return residuals

    def along(self, directions: F64, dtype: type[np.floating[Any]] = np.float64) -> NDArray[Any]:
        """``w . Q'y`` for directions ``[groups, q, columns]``, as ``[q, series]``."""
        out = np.empty((directions.shape[1], self._z.shape[1]), dtype)
        job = partial(_combine, np.ascontiguousarray(directions), self._bounds, self._z, out)
        in_halves(job, out.shape[1], len(out))
        return out

    def at(self, direction: F64, series: Ints) -> F64:
        """`along` one direction ``[groups, columns]``, for some series in rising order."""
        starts = np.searchsorted(series, self._bounds)
        return _combine_some(np.ascontiguousarray(direction), starts, self._z, series)

    def rearrange(self, sources: Ints) -> None:
        """Follow `Factors.rearrange`."""
        if len(sources) != len(self._z):
            self._z = rearranged(self._z, sources, 0)
            return
        for column, source in enumerate(sources):  # in place: sources only ever lie further on
            if source != column:
                self._z[column] = self._z[source] if source >= 0 else 0.0


def rearranged(array: F64, sources: Ints, axis: int) -> F64:
    """Entry ``i`` along ``axis`` is the old entry ``sources[i]``, or zero where that is -1."""
    result = np.ascontiguousarray(np.take(array, sources, axis))
    np.moveaxis(result, axis, 0)[sources < 0] = 0.0
    return result


@kernel
def _rotate_in(r: F64, rows: F64, cosines: F64, sines: F64, dof: Ints) -> None:
    columns = rows.shape[1]
    for g in range(len(r)):
        x, original = rows[g], rows[g].copy()
        dof[g] += 1
        for j in range(columns):
            if r[g, j, j] == 0.0:
                size = original[j] ** 2
                for i in range(j):
                    size += r[g, i, j] ** 2
                if x[j] ** 2 <= _DEPENDENT**2 * size:
                    continue
                dof[g] -= 1
            length = np.sqrt(r[g, j, j] ** 2 + x[j] ** 2)
            c, s = r[g, j, j] / length, x[j] / length
            cosines[g, j], sines[g, j] = c, s
            for k in range(j, columns):
                r[g, j, k], x[k] = c * r[g, j, k] + s * x[k], c * x[k] - s * r[g, j, k]


@kernel
def _apply(cosines: F64, sines: F64, bounds: Ints, z: F64, y: F64, first: int, end: int) -> None:
    for g in range(len(bounds) - 1):
        for start in range(max(bounds[g], first), min(bounds[g + 1], end), _CHUNK):
            stop = min(start + _CHUNK, bounds[g + 1], end)
            sample = y[start:stop]
            for j in range(len(z)):
                c, s = cosines[g, j], sines[g, j]
                if s != 0.0:
                    kept = z[j, start:stop]
                    for v in range(len(sample)):
                        kept[v], sample[v] = (
                            c * kept[v] + s * sample[v],
                            c * sample[v] - s * kept[v],
                        )


@kernel
def _combine(
    directions: F64, bounds: Ints, z: F64, out: NDArray[Any], first: int, end: int
) -> None:
    total = np.empty(_CHUNK)
    for g in range(len(bounds) - 1):
        for start in range(max(bounds[g], first), min(bounds[g + 1], end), _CHUNK):
            stop = min(start + _CHUNK, bounds[g + 1], end)
            for i in range(len(out)):
                total[:] = 0.0
                for j in range(len(z)):
                    weight = directions[g, i, j]
                    if weight != 0.0:
                        kept = z[j, start:stop]
                        for v in range(len(kept)):
                            total[v] += weight * kept[v]
                result = out[i, start:stop]
                for v in range(len(result)):
                    result[v] = total[v]


@kernel
def _combine_some(direction: F64, starts: Ints, z: F64, series: Ints) -> F64:
    out = np.zeros(len(series))
    for g in range(len(starts) - 1):
        for j in range(len(z)):
            if direction[g, j] != 0.0:
                for i in range(starts[g], starts[g + 1]):
                    out[i] += direction[g, j] * z[j, series[i]]
    return out


@kernel
def _forward(r: F64, contrasts: F64, solved: F64) -> bool:
    estimable = True
    for g in range(len(r)):
        for i in range(len(contrasts)):
            for j in range(contrasts.shape[1]):
                rest, size = contrasts[i, j], abs(contrasts[i, j])
                for k in range(j):
                    rest -= r[g, k, j] * solved[g, i, k]
                    size += abs(r[g, k, j] * solved[g, i, k])
                if r[g, j, j] != 0.0:
                    solved[g, i, j] = rest / r[g, j, j]
                elif abs(rest) > 1e-6 * size:
                    estimable = False
    return estimable


@kernel
def _backward(r: F64, vector: F64) -> F64:
    solved = np.zeros(len(vector))
    for j in range(len(vector) - 1, -1, -1):
        if r[j, j] != 0.0:
            rest = vector[j]
            for k in range(j + 1, len(vector)):
                rest -= r[j, k] * solved[k]
            solved[j] = rest / r[j, j]
    return solved
