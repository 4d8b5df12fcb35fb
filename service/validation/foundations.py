"""The parts of the pipeline, each against something independent."""

from functools import partial

import numpy as np
from scipy.special import ndtr

from boldstream.algorithms.clustering.contextual import Clusterer
from boldstream.algorithms.core.arrays import F32, F64, Shape
from boldstream.algorithms.core.lattice import Lattice
from boldstream.algorithms.motion.accuracy import movement_errors
from boldstream.service.validation.experiment import Experiment, Figure, interval, met, rate

# T, s, grid, and the published share of N(0, 1) maps that have an active voxel (Salli 2002).
_PUBLISHED: tuple[tuple[float, float, Shape, float], ...] = (
    (0.597, 2, (32, 32, 16), 0.05),
    (1.415, 6, (32, 32, 16), 0.05),
    (1.341, 6, (64, 64, 16), 0.51),
    (1.405, 6, (64, 64, 16), 0.25),
    (1.476, 6, (64, 64, 16), 0.09),
    (1.555, 6, (64, 64, 16), 0.028),
    (1.645, 6, (64, 64, 16), 0.007),
)


def clustering(count: int, seed: int) -> Experiment:
    def figures(outcomes: list[list[bool]]) -> list[Figure]:
        rows = []
        for (t, s, shape, published), alarms in zip(_PUBLISHED, outcomes, strict=True):
            low, high = interval(sum(alarms), count)
            row = rate(f"T = {t}, s = {s:g}, {'x'.join(map(str, shape))}", alarms)
            # The published shares are simulated too, and rounded: allow as much again.
            against = f"published: {published:.1%}"
            # A voxel this high needs no neighbour, so no correct program can find fewer.
            floor = 1 - ndtr(t * (1 + 13 / s)) ** np.prod(shape)
            if floor > published:
                against += f", but lone voxels give {floor:.1%}"
            expected = max(published, floor)
            near = low - (high - low) / 2 <= expected <= high + (high - low) / 2
            # Agreement says little while half the share, or twice it, would agree as well.
            vague = low <= expected / 2 or high >= 2 * expected
            verdict = "unclear" if near and vague else met(near)
            rows.append(Figure(row.name, row.measured, against, verdict))
        return rows

    trials = [partial(_null_maps, *row[:3], count, seed) for row in _PUBLISHED]
    return Experiment("Contextual clustering of white noise", trials, figures)


def motion(heads: dict[str, tuple[F32, F64]], count: int, seed: int) -> Experiment:
    def figures(outcomes: list[list[float]]) -> list[Figure]:
        return [
            Figure(
                name,
                f"mean {np.mean(errors):.3f} mm, worst of {count} {max(errors):.3f} mm",
                "at most 0.05 mm",
                met(max(errors) <= 0.05),
            )
            for name, errors in zip(heads, outcomes, strict=True)
        ]

    trials = [partial(_movements, *head, count, seed) for head in heads.values()]
    return Experiment("Known movements of up to 2 mm and 2 degrees", trials, figures)


def _null_maps(t: float, s: float, shape: Shape, count: int, seed: int) -> list[bool]:
    rng, clusterer = np.random.default_rng([4, seed]), Clusterer(Lattice(np.ones(shape, bool)), s)
    alarms = []
    for _ in range(count):
        clusterer.load(rng.standard_normal(clusterer.lattice.count, np.float32))
        alarms.append(clusterer.finds(t))
    return alarms


def _movements(volume: F32, affine: F64, count: int, seed: int) -> list[float]:
    return list(movement_errors(volume, affine, count, seed))
