"""Contextual clustering (Salli 2002, section 3.4)."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from boldstream.algorithms.core.arrays import F32, Bools, Bytes
from boldstream.algorithms.core.jit import exact_kernel
from boldstream.algorithms.core.lattice import Lattice, gather
from boldstream.algorithms.errors import InputError

_NEVER = 27  # more neighbours than a voxel has
_TOLERANCE = 0.002  # of a critical threshold
_FINE, _ZERO = 256, 4096  # a screen's bins in a unit of score, and the bin of zero


def contextual_clustering(
    z: ArrayLike, t_cc: float, s: float, mask: ArrayLike | None = None
) -> Bools:
    """Find the active voxels of a 3-D z map.

    Starting from ``z > t_cc``, all voxels are reclassified at once as active where ``z + (t_cc / s)
    * (u - 13) > t_cc``, ``u`` being the active count among the 26 neighbours, until a fixed point
    or a two-cycle.

    Parameters
    ----------
    z : array_like, shape (x, y, z)
        The z map. Voxels that are NaN are inactive.
    t_cc : float
        The decision threshold, as z. As published, a negative one finds negative deviations.
    s : float
        Positive. The larger it is, the less the neighbours count.
    mask : array_like, shape (x, y, z), optional
        Voxels where it is zero are inactive.

    Returns
    -------
    ndarray of bool, shape (x, y, z)
        The active voxels.
    """
    values = np.asarray(z, dtype=np.float64)
    if values.ndim != 3:
        raise InputError(f"z must be a 3-D array, not one of shape {values.shape}")
    if not np.isfinite(t_cc) or t_cc == 0:
        raise InputError(f"t_cc must be finite and not zero, not {t_cc}")
    if not s > 0:
        raise InputError(f"s must be positive, not {s}")
    inside = np.ones(values.shape, bool) if mask is None else np.asarray(mask) != 0
    if inside.shape != values.shape:
        raise InputError(f"mask has shape {inside.shape}, but z has shape {values.shape}")
    lattice = Lattice(inside)
    clusterer = Clusterer(lattice, s, np.float64)
    clusterer.load(np.sign(t_cc) * lattice.take(values))
    return lattice.image(clusterer.active(abs(t_cc)))


class Clusterer:
    """Clusters maps on one lattice, reusing its memory. One thread uses one instance."""

    def __init__(
        self, lattice: Lattice, s: float, dtype: type[np.floating[Any]] = np.float32
    ) -> None:
        self.lattice = lattice
        self.s = float(s)
        self._z = np.full(lattice.size, -np.inf, dtype)
        self._work = np.zeros((5, lattice.size), np.uint8)
        self._result = 0

    def load(self, z: NDArray[Any]) -> None:
        """Take the map, a value per lattice voxel, that the other methods describe."""
        _scatter(z, self.lattice.short_places, self._z)

    def finds(self, threshold: float) -> bool:
        """Whether any voxel is active at this threshold."""
        grid = self.lattice
        _needed(self._z, float(threshold), self.s, self._work[2])
        count, self._result = _cluster(grid.row, grid.plane, self._work)
        return count > 0

    def active(self, threshold: float) -> Bools:
        """The active voxels at this threshold."""
        if not self.finds(threshold):
            return np.zeros(self.lattice.count, bool)
        return gather(self._work[self._result], self.lattice.short_places).view(bool)

    def enhanced(self, threshold: float) -> tuple[Bools, F32]:
        """The active voxels, and for each of them the ``z'`` that the last cycle thresholded."""
        active = self.active(threshold)
        places = self.lattice.places[active]
        sums, plane = self._work[4], self.lattice.plane
        before = self._work[1 - self._result]
        neighbours = sums[places - plane] + sums[places] + sums[places + plane] - before[places]
        boost = threshold / self.s * (neighbours - 13.0)
        return active, (self._z[places] + boost).astype(np.float32)

    def critical(self, floor: float) -> float:
        """The smallest threshold at which the map is empty, or ``floor`` if that is larger."""
        if not self.finds(floor):
            return floor
        low, step = floor, 0.1
        while self.finds(low + step):
            low, step = low + step, 2 * step
        while step > _TOLERANCE:
            step /= 2
            if self.finds(low + step):
                low += step
        return low + step


class Screen:
    """Tells quickly that a map is empty. ``to_z`` is a rising function of the map's scores.

    Scores are rounded up to a table. A higher z never takes a voxel away, so none is missed.
    """

    def __init__(self, lattice: Lattice, s: float, to_z: Callable[[F32], F32]) -> None:
        self._lattice, self._s = lattice, s
        self._z = to_z((np.arange(2 * _ZERO, dtype=np.float32) - _ZERO + 1.01) / _FINE)
        self._z[-1] = np.inf
        self._needs = np.empty(len(self._z), np.uint8)
        self._work = np.zeros((5, lattice.size), np.uint8)
        self._work[2] = _NEVER
        self._threshold: float | None = None

    def may_find(self, scores: F32, threshold: float) -> bool:
        grid = self._lattice
        if threshold != self._threshold:
            self._threshold = threshold
            _needed(self._z, float(threshold), self._s, self._needs)
        _look_up(scores, self._needs, grid.short_places, self._work[2])
        return _cluster(grid.row, grid.plane, self._work)[0] > 0


@exact_kernel
def _look_up(scores: F32, needs: Bytes, places: NDArray[np.uint32], box: Bytes) -> None:
    bins, none, last = np.empty(1024, np.uint32), np.float32(0), np.float32(len(needs) - 1)
    for start in range(0, len(scores), len(bins)):
        some, where = scores[start : start + len(bins)], places[start:]
        for v in range(len(some)):
            place = some[v] * np.float32(_FINE) + np.float32(_ZERO)
            place = place if place > none else none
            bins[v] = np.int32(place if place < last else last)
        for v in range(len(some)):
            box[where[v]] = needs[bins[v]]


@exact_kernel
def _scatter(values: NDArray[Any], places: NDArray[np.uint32], box: NDArray[Any]) -> None:
    for i in range(len(places)):
        box[places[i]] = values[i]


@exact_kernel
def _add_three(a: Bytes, b: Bytes, c: Bytes, out: Bytes) -> None:
    for i in range(len(out)):
        out[i] = a[i] + b[i] + c[i]


@exact_kernel
def _needed(z: NDArray[Any], threshold: float, s: float, need: Bytes) -> None:
    """Turn each z into the number of active neighbours that it needs."""
    kind = z.dtype.type  # single precision does twice as many voxels at once
    level, weight, slope = kind(threshold), kind(threshold / s), kind(s / threshold)
    none, one, half, never = kind(0), kind(1), kind(13), kind(_NEVER)
    for i in range(len(z)):
        guess = np.rint(half + (level - z[i]) * slope)
        guess = guess if guess < never else never  # NaN lands here too
        guess = guess if guess > none else none
        # The published inequality itself settles the last step, so ties fall as it says.
        enough = z[i] + weight * (guess - half) > level
        need[i] = np.int32(guess if enough else guess + one)


@exact_kernel
def _decide(
    below: Bytes, level: Bytes, above: Bytes, need: Bytes, now: Bytes, older: Bytes
) -> tuple[int, int, int]:
    """Overwrite the older state with the next; say if it has voxels, and differs from either."""
    some = moved = fresh = np.uint8(0)
    for i in range(len(need)):
        neighbours = np.uint8(below[i] + level[i] + above[i] - now[i])
        state = np.uint8(neighbours >= need[i])
        some = np.uint8(some | state)
        moved = np.uint8(moved | (state ^ now[i]))
        fresh = np.uint8(fresh | (state ^ older[i]))
        older[i] = state
    return int(some), int(moved), int(fresh)


@exact_kernel
def _cluster(row: int, plane: int, work: Bytes) -> tuple[int, int]:
    """From the needs in ``work[2]``: whether anything is active, and the row that holds it."""
    need, line, square = work[2], work[3], work[4]
    size, now = len(need), 0
    for start in (work[0], work[1]):
        for i in range(size):
            start[i] = need[i] <= 13  # which is to say that z is over the threshold
    # Symmetric weights make every such iteration end in a fixed point or a two-cycle.
    while True:
        state = work[now]
        _add_three(state[:-2], state[1:-1], state[2:], line[1:-1])
        _add_three(line[: -2 * row], line[row:-row], line[2 * row :], square[row:-row])
        end = size - plane
        some, moved, fresh = _decide(
            square[: end - plane],
            square[plane:end],
            square[2 * plane :],
            need[plane:end],
            state[plane:end],
            work[1 - now][plane:end],
        )
        now = 1 - now
        if not (some and moved and fresh):
            return some, now
