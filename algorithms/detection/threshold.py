"""Thresholds read from the upper tail of null maps."""

from collections.abc import Iterable

import numpy as np

from boldstream.algorithms.arrays import F32
from boldstream.algorithms.detection.clustering import Clusterer
from boldstream.algorithms.lattice import Lattice

# Below this, clustering floods whatever it is given; only tiny search regions get so low.
LOWEST = 0.5
_NULL_MAPS = 1000


def highest_critical(
    clusterer: Clusterer, maps: Iterable[tuple[int, F32]], count: int
) -> list[tuple[float, int]]:
    """The ``count`` largest critical thresholds, largest first, each with its map's number.

    A map that is empty at the lowest value kept so far costs one clustering, and most are.
    """
    top: list[tuple[float, int]] = []
    for number, z in maps:
        clusterer.load(z)
        floor = top[-1][0] if len(top) == count else LOWEST
        critical = clusterer.critical(floor)
        if critical > floor or len(top) < count:
            top = sorted([*top, (critical, number)], reverse=True)[:count]
    return top


def single_look_threshold(lattice: Lattice, s: float, alpha: float) -> float:
    """The published rule: the T at which a share ``alpha`` of N(0, 1) maps has an active voxel."""
    rng = np.random.default_rng(0)
    # Sums of two rolled maps are as good as fresh ones here, and several times cheaper.
    pool = rng.standard_normal((40, lattice.count), np.float32) * np.float32(0.5**0.5)
    draws = [
        (*rng.choice(len(pool), 2, replace=False), rng.integers(lattice.count))
        for _ in range(_NULL_MAPS)
    ]
    maps = (pool[a] + np.roll(pool[b], shift) for a, b, shift in draws)
    rank = max(1, round(alpha * _NULL_MAPS))
    return highest_critical(Clusterer(lattice, s), enumerate(maps), rank)[-1][0]
