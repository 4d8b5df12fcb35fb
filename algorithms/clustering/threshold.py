"""Thresholds read from the upper tail of null maps."""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from boldstream.algorithms.clustering.contextual import Clusterer, Screen
from boldstream.algorithms.core.arrays import F32, Ints
from boldstream.algorithms.core.lattice import Lattice
from boldstream.algorithms.core.parallel import beside

Draw = Callable[[Ints], Iterable[tuple[int, F32]]]  # the scores of the maps with these numbers

# Below this, clustering floods whatever it is given; only tiny search regions get so low.
LOWEST = 0.5
_NULL_MAPS = 1000
_ROUND = 48  # maps


def highest_critical(
    clusterer: Clusterer, draw: Draw, to_z: Callable[[F32], F32], numbers: Ints, count: int
) -> list[tuple[float, int]]:
    """The ``count`` largest critical thresholds, largest first, each with its map's number.

    A map that is empty at the lowest value kept so far is screened out, and most are.
    """
    top: list[tuple[float, int]] = []
    screens = [Screen(clusterer.lattice, clusterer.s, to_z) for _ in range(2)]

    def rank(maps: Iterable[tuple[int, F32]]) -> None:
        for number, scores in maps:
            clusterer.load(to_z(scores))
            floor = top[-1][0] if len(top) == count else LOWEST
            critical = clusterer.critical(floor)
            if critical > floor or len(top) < count:
                top[:] = sorted([*top, (critical, number)], reverse=True)[:count]

    def screen(own: Screen, some: Ints, kept: list[tuple[int, F32]]) -> None:
        for number, scores in draw(some) if len(some) else ():
            if own.may_find(scores, top[-1][0]):
                kept.append((number, scores))

    # Ranking is done in order, but the screening for it can be shared.
    rank(draw(numbers[: count + _ROUND // 2]))
    for start in range(count + _ROUND // 2, len(numbers), _ROUND):
        halves = np.array_split(numbers[start : start + _ROUND], 2)
        kept: tuple[list[tuple[int, F32]], ...] = [], []
        first, second = (partial(screen, screens[i], halves[i], kept[i]) for i in (0, 1))
        beside(first, second, _ROUND * clusterer.lattice.count)
        rank(kept[0] + kept[1])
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

    def draw(numbers: Ints) -> Iterable[tuple[int, F32]]:
        for number in numbers.tolist():
            a, b, shift = draws[number]
            yield number, pool[a] + np.roll(pool[b], shift)

    numbers, rank = np.arange(_NULL_MAPS), max(1, round(alpha * _NULL_MAPS))
    return highest_critical(Clusterer(lattice, s), draw, lambda z: z, numbers, rank)[-1][0]
