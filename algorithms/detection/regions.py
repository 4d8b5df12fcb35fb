"""Connected regions of active voxels."""

from dataclasses import dataclass

import numpy as np

from boldstream.algorithms.arrays import F32, F64, Bools, Ints
from boldstream.algorithms.jit import kernel
from boldstream.algorithms.lattice import Lattice


@dataclass(frozen=True)
class Regions:
    """A table with a row per region, largest first. Positions are RAS+ mm."""

    members: Ints  # the active voxels' positions in the lattice
    labels: Ints  # the row to which each member belongs
    sizes: Ints
    peaks: F32
    peak_mm: F64
    centroid_mm: F64

    def sums(self, values: F32) -> F64:
        """Each region's sum of ``values``, which has an entry per member."""
        return np.bincount(self.labels, values, len(self.sizes)).astype(np.float64)


def label(lattice: Lattice, members: Ints) -> Ints:
    """Number the 26-connected regions among these lattice voxels, from 0."""
    return _flood(lattice.places[members], lattice.size, lattice.row, lattice.plane)


def find_regions(lattice: Lattice, active: Bools, z: F32, affine: F64) -> Regions:
    """Describe the regions of ``active``; it and ``z`` have a value per lattice voxel."""
    members = np.flatnonzero(active)
    labels = label(lattice, members)
    sizes = np.bincount(labels)
    order = np.argsort(-sizes, kind="stable")
    labels, sizes = np.argsort(order)[labels], sizes[order]
    voxels = lattice.coordinates(members)
    centroids = np.column_stack([np.bincount(labels, axis) / sizes for axis in voxels.T])
    tops = _highest(labels, z[members], len(sizes))
    return Regions(
        members,
        labels,
        sizes,
        z[members[tops]],
        voxels[tops] @ affine[:3, :3].T + affine[:3, 3],
        centroids @ affine[:3, :3].T + affine[:3, 3],
    )


@kernel
def _highest(labels: Ints, z: F32, count: int) -> Ints:
    tops = np.full(count, -1)
    for i in range(len(labels)):
        top = tops[labels[i]]
        if top < 0 or z[i] > z[top]:
            tops[labels[i]] = i
    return tops


@kernel
def _flood(places: Ints, size: int, row: int, plane: int) -> Ints:
    box = np.zeros(size, np.int32)  # -1 until labelled, then the label + 1
    for place in places:
        box[place] = -1
    stack = np.empty(len(places), np.int64)
    labels = np.empty(len(places), np.int64)
    count = 0
    for i, seed in enumerate(places):
        if box[seed] < 0:
            count += 1
            box[seed], stack[0], depth = count, seed, 1
            while depth:
                depth -= 1
                centre = stack[depth]
                for dz in (-plane, 0, plane):
                    for dy in (-row, 0, row):
                        for place in range(centre + dz + dy - 1, centre + dz + dy + 2):
                            if box[place] < 0:
                                box[place], stack[depth] = count, place
                                depth += 1
        labels[i] = box[seed] - 1
    return labels
