"""How often a run with no task ever confirms anything."""

from collections.abc import Iterator
from functools import partial
from typing import get_args

import numpy as np
from scipy import ndimage

from boldstream.algorithms.simulation import NullKind, null_run
from boldstream.algorithms.simulation.designs import random_design
from boldstream.algorithms.simulation.noise import BASELINE
from boldstream.service.protocols.setup import Setup
from boldstream.service.validation.experiment import Experiment, Figure, rate
from boldstream.service.validation.runs import Stretch, ever_confirms
from boldstream.streaming import Volume

_SHAPE, _VOLUMES, _TR = (20, 20, 14), 120, 2.0
_NAMES = {"white": "white", "ar": "AR(1) and drift", "smooth": "spatially smooth"}


def null_volumes(kind: NullKind, seed: int, count: int = _VOLUMES) -> Iterator[Volume]:
    """A small, still, textured head of about 2,000 voxels in noise of this kind."""
    x, y, z = np.ogrid[-1:1:20j, -1:1:20j, -1:1:14j]
    texture = 1 + 0.2 * np.sin(7 * x + 1) * np.cos(5 * y) + 0.1 * np.sin(6 * z + 2 * x)
    head = ndimage.gaussian_filter((x**2 + y**2 + z**2 < 0.85) * texture, 0.5) * BASELINE
    for index, noise in enumerate(null_run(kind, _SHAPE, count, _TR, seed)):
        data = head + noise.reshape(_SHAPE, order="F") - 0.95 * BASELINE
        yield Volume("null", index, data, np.diag([3.0, 3.0, 3.0, 1.0]), _TR, volumes=count)


def simulated(setup: Setup, runs: int, seed: int) -> Experiment:
    kinds = get_args(NullKind)

    def figures(alarms: list[bool]) -> list[Figure]:
        limit = setup.protocol.detection.alpha * 1.4
        return [rate(_NAMES[k], alarms[i :: len(kinds)], limit) for i, k in enumerate(kinds)]

    first = seed * 1_000_000
    trials = [
        partial(_simulated_trial, setup, kinds[number % len(kinds)], first + number)
        for number in range(runs * len(kinds))
    ]
    return Experiment("False alarms on simulated noise", trials, figures)


def resting(setup: Setup, whole: Stretch, designs: int, seed: int) -> Experiment:
    half = whole.count // 2
    stretches = [whole, *(Stretch(whole.path, whole.tr, start, half) for start in (0, half))]

    def figures(alarms: list[bool]) -> list[Figure]:
        return [
            rate("all designs", alarms, setup.protocol.detection.alpha * 2),
            rate("blocks", alarms[0::2]),
            rate("event-related", alarms[1::2]),
            rate("the whole run", alarms[0::3]),
            rate("its halves", alarms[1::3] + alarms[2::3]),
        ]

    trials = [
        partial(_resting_trial, setup, stretches[number % 3], number % 2 == 1, (seed, number))
        for number in range(designs)
    ]
    return Experiment("False alarms on the resting scan", trials, figures)


def _simulated_trial(setup: Setup, kind: NullKind, seed: int) -> bool:
    events = random_design(np.random.default_rng([1, seed]), _VOLUMES * _TR, seed % 2 == 1)
    return ever_confirms(null_volumes(kind, seed), setup.overridden(events))


def _resting_trial(setup: Setup, part: Stretch, event_related: bool, seed: tuple[int, int]) -> bool:
    events = random_design(np.random.default_rng([2, *seed]), part.seconds, event_related)
    return ever_confirms(part.volumes(), setup.overridden(events))
