"""Contextual clustering (Salli 2002, section 3.4)."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from boldstream.algorithms.arrays import F32, Bools, Bytes
from boldstream.algorithms.errors import InputError
from boldstream.algorithms.jit import exact_kernel
from boldstream.algorithms.lattice import Lattice, gather

_NEVER = 27  # more neighbours than a voxel has
_TOLERANCE = 0.002  # of a critical threshold


def contextual_clustering(
    z: ArrayLike, t_cc: float, s: float, mask: ArrayLike | None = None
) -> Bools:
    """Find the active voxels of a 3-D z map.

    Starting from ``z > t_cc``, all voxels are reclassified at once as active where
    ``z + (t_cc / s) * (u - 13) > t_cc``, ``u`` being the active count among the 26 neighbours,
    until a fixed point or a two-cycle. Voxels that are NaN or outside ``mask`` are inactive.
    As published, a negative ``t_cc`` finds negative deviations.

    Returns a boolean array of the shape of ``z``.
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
        count, self._result = _cluster(
            self._z, float(threshold), self.s, grid.row, grid.plane, self._work
        )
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


@exact_kernel
def _scatter(values: NDArray[Any], places: NDArray[np.uint32], box: NDArray[Any]) -> None:
    for i in range(len(places)):
        box[places[i]] = values[i]


@exact_kernel
def _add_three(a: Bytes, b: Bytes, c: Bytes, out: Bytes) -> None:
    for i in range(len(out)):
        out[i] = a[i] + b[i] + c[i]


@exact_kernel
def _needed(z: NDArray[Any], threshold: float, s: float, need: Bytes, start: Bytes) -> None:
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
    for i in range(len(z)):
        start[i] = need[i] <= 13  # which is to say that z is over the threshold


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
def _cluster(
    z: NDArray[Any], threshold: float, s: float, row: int, plane: int, work: Bytes
) -> tuple[int, int]:
    """Return whether anything is active, and the row of ``work`` that holds the result."""
    need, line, square = work[2], work[3], work[4]
    _needed(z, threshold, s, need, work[0])
    for i in range(len(z)):
        work[1, i] = work[0, i]
    size, now = len(z), 0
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
