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
        self._work = np.zeros((3, lattice.size), np.uint8)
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
        before, grid = self._work[1 - self._result], self.lattice
        around = (np.indices((3, 3, 3)).reshape(3, -1).T - 1) @ (1, grid.row, grid.plane)
        neighbours = before[places[:, None] + around[around != 0]].sum(axis=1)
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
        self._work = np.zeros((3, lattice.size), np.uint8)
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
def _in_plane(state: Bytes, start: int, row: int, line: Bytes, out: Bytes) -> None:
    """Each voxel's sum over the 9 around it, for the plane that begins at ``start``."""
    # With unsigned indices, the loops need not allow for negative ones and so vectorise.
    first, one, step = np.uint64(start - row), np.uint64(1), np.uint64(row)
    for i in range(np.uint64(len(line))):
        line[i] = state[first + i - one] + state[first + i] + state[first + i + one]
    for i in range(np.uint64(len(out))):
        out[i] = line[i] + line[i + step] + line[i + step + step]


@exact_kernel
def _decide(
    below: Bytes, level: Bytes, above: Bytes, start: int, need: Bytes, now: Bytes, older: Bytes
) -> tuple[int, int, int]:
    """Put a plane's next state over its older; say if it has voxels, and differs from either."""
    some = moved = fresh = np.uint8(0)
    first = np.uint64(start)
    for i in range(np.uint64(len(level))):
        neighbours = np.uint8(below[i] + level[i] + above[i] - now[first + i])
        state = np.uint8(neighbours >= need[first + i])
        some = np.uint8(some | state)
        moved = np.uint8(moved | (state ^ now[first + i]))
        fresh = np.uint8(fresh | (state ^ older[first + i]))
        older[first + i] = state
    return int(some), int(moved), int(fresh)


@exact_kernel
def _cluster(row: int, plane: int, work: Bytes) -> tuple[int, int]:
    """From the needs in ``work[2]``: whether anything is active, and the row that holds it."""
    state, older, need = work[0], work[1], work[2]
    for i in range(len(need)):
        state[i] = older[i] = need[i] <= 13  # which is to say that z is over the threshold
    margin = row + 1
    last = (len(need) - 2 * margin) // plane - 1  # this plane and the first are border
    # Going plane by plane keeps the sums in the first-level cache.
    line, sums = np.empty(plane + 2 * row, np.uint8), np.empty((3, plane), np.uint8)
    below, level, above = sums[0], sums[1], sums[2]
    flags = np.zeros((5, last + 2), np.uint8)
    some, some_older, moved, fresh, due = flags[0], flags[1], flags[2], flags[3], flags[4]
    # Symmetric weights make every such iteration end in a fixed point or a two-cycle.
    cycles = 0
    while True:
        # Where all is as it was two cycles ago, the older state is the next one already.
        for p in range(1, last):
            due[p] = 1 if cycles < 2 else fresh[p - 1] | fresh[p] | fresh[p + 1]
        above[:] = 0
        for p in range(last):
            below, level, above = level, above, below
            if p + 1 == last:
                above[:] = 0
            elif due[p] | due[p + 1] | due[p + 2]:
                _in_plane(state, margin + (p + 1) * plane, row, line, above)
            fresh[p] = 0
            if due[p]:
                some_older[p], moved[p], fresh[p] = _decide(
                    below, level, above, margin + p * plane, need, state, older
                )
        state, older, some, some_older, cycles = older, state, some_older, some, cycles + 1
        if not (some.any() and moved.any() and fresh.any()):
            return int(some.any()), cycles % 2
