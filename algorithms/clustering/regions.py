"""Connected regions of active voxels."""

from dataclasses import dataclass

import numpy as np

from boldstream.algorithms.core.arrays import F32, F64, Bools, Ints
from boldstream.algorithms.core.jit import kernel
from boldstream.algorithms.core.lattice import Lattice


@dataclass(frozen=True)
class Regions:
    """A table with a row per region, largest first. Positions are RAS+ mm."""

    members: Ints  # the active voxels' positions in the lattice
    labels: Ints  # the row to which each member belongs
    sizes: Ints
    tops: Ints  # the position of its highest voxel
    peaks: F32
    peak_mm: F64
    centroid_mm: F64

    def sums(self, values: F32) -> F64:
        """Each region's sum of ``values``, which has an entry per member."""
        return np.bincount(self.labels, values, len(self.sizes)).astype(np.float64)


def label(lattice: Lattice, members: Ints) -> Ints:
    """Number the 26-connected regions among these lattice voxels, which are in rising order."""
    return _join(lattice.places[members], lattice.row, lattice.plane)


def with_rim(lattice: Lattice, marked: Bools) -> Bools:
    """The marked voxels, and those that share a face with one."""
    return _rim(marked, lattice.places, lattice.size, lattice.row, lattice.plane)


def holding(lattice: Lattice, active: Bools, marked: Bools) -> Bools:
    """The regions of ``active`` that hold a ``marked`` voxel."""
    members = np.flatnonzero(active)
    labels = label(lattice, members)
    kept = np.zeros(len(active), bool)
    kept[members] = np.isin(labels, labels[marked[members]])
    return kept


def find_regions(lattice: Lattice, active: Bools, z: F32, affine: F64) -> Regions:
    """Describe the regions of ``active``; it and ``z`` have a value per lattice voxel."""
    members = np.flatnonzero(active)
    labels = label(lattice, members)
    count, (width, height, _) = int(labels.max(initial=-1)) + 1, lattice.mask.shape
    sizes, tops, totals = _tally(members, labels, count, z, lattice.voxels, width, height)
    order = np.argsort(-sizes, kind="stable")
    sizes, tops = sizes[order], tops[order]
    return Regions(
        members,
        np.argsort(order)[labels],
        sizes,
        tops,
        z[tops],
        lattice.coordinates(tops) @ affine[:3, :3].T + affine[:3, 3],
        totals[order] / sizes[:, None] @ affine[:3, :3].T + affine[:3, 3],
    )


@kernel
def _rim(marked: Bools, places: Ints, size: int, row: int, plane: int) -> Bools:
    box = np.zeros(size, np.bool_)
    for v in range(len(places)):
        if marked[v]:
            for step in (0, -1, 1, -row, row, -plane, plane):
                box[places[v] + step] = True
    return box[places]


@kernel
def _tally(
    members: Ints, labels: Ints, count: int, z: F32, voxels: Ints, width: int, height: int
) -> tuple[Ints, Ints, F64]:
    """Each region's size, its highest voxel, and the sum of its voxels' indices."""
    sizes, tops, totals = np.zeros(count, np.int64), np.zeros(count, np.int64), np.zeros((count, 3))
    for i in range(len(members)):
        row, member = labels[i], members[i]
        if sizes[row] == 0 or z[member] > z[tops[row]]:
            tops[row] = member
        sizes[row] += 1
        line, x = divmod(voxels[member], width)
        totals[row, 0] += x
        totals[row, 1] += line % height
        totals[row, 2] += line // height
    return sizes, tops, totals


@kernel
def _root(parents: Ints, run: int) -> int:
    while parents[run] != run:
        parents[run] = parents[parents[run]]
        run = parents[run]
    return run


@kernel
def _join(places: Ints, row: int, plane: int) -> Ints:
    """Label rising ``places`` by joining their runs along x to the earlier runs that they touch."""
    firsts, lasts = np.empty(len(places), np.int64), np.empty(len(places), np.int64)
    labels, runs = np.empty(len(places), np.int64), 0
    for i in range(len(places)):
        if i == 0 or places[i] != places[i - 1] + 1:
            firsts[runs], runs = places[i], runs + 1
        lasts[runs - 1], labels[i] = places[i], runs - 1
    parents = np.arange(runs)
    for step in (row, plane - row, plane, plane + row):
        start = 0
        for run in range(runs):
            while lasts[start] < firsts[run] - step - 1:
                start += 1
            other = start
            while firsts[other] <= lasts[run] - step + 1:
                a, b = _root(parents, run), _root(parents, other)
                parents[max(a, b)], other = min(a, b), other + 1
    count = 0
    for run in range(runs):  # a parent comes before its runs, and so already holds their label
        if parents[run] == run:
            parents[run], count = count, count + 1
        else:
            parents[run] = parents[parents[run]]
    return parents[labels]
