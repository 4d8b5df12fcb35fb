"""How much of a signal that is planted in a resting scan ends up confirmed."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np
from msgspec.structs import replace
from scipy import ndimage

from boldstream.algorithms.core.arrays import Bools
from boldstream.algorithms.errors import InputError
from boldstream.algorithms.glm.events import Event
from boldstream.algorithms.glm.hrf import regressor
from boldstream.algorithms.simulation.designs import blocks
from boldstream.service.protocols.setup import Setup
from boldstream.service.validation.experiment import Experiment, Figure, met
from boldstream.service.validation.runs import VOXELWISE, Stretch, maps, with_s
from boldstream.streaming import Volume

_BOX = (6, 6, 4)
_PLANTED_VOLUMES = 230
_EPOCH = 15 * 2.083  # seconds, in Salli et al. 2001
# Their Table 3: percent found, and false voxels, in the order of `_PHANTOM_CASES`.
_PUBLISHED = {
    6.0: ((95.9, 2), (99.1, 2), (46.4, 4), (93.1, 8)),
    4.0: ((96.6, 6), (99.1, 3), (72.2, 33), (93.8, 20)),
    VOXELWISE: ((25.4, 0), (85.4, 0), (1.9, 0), (3.1, 0)),
}
_PHANTOM_CASES = ((8, 2.5), (8, 5.0), (4, 2.5), (4, 5.0))  # epochs, percent


@dataclass(frozen=True)
class Found:
    """Voxel counts in a run's last confirmed map."""

    planted: int
    hits: int
    false: int
    at_border: int  # of the false ones


def planted(setup: Setup, whole: Stretch, placings: int, seed: int, compare: bool) -> Experiment:
    """Four boxes at random places, in each end of the scan by turns."""
    count, own = min(_PLANTED_VOLUMES, whole.count), setup.protocol.detection.s
    ends = [Stretch(whole.path, whole.tr, start, count) for start in (0, whole.count - count)]
    cases = [(1.5, own)]
    if compare:
        others = product((1.5, 1.0), dict.fromkeys((own, 2.0, 4.0, 6.0, 10.0, VOXELWISE)))
        cases = list(others)

    def figures(outcomes: list[Found]) -> list[Figure]:
        rows = []
        for number, (percent, s) in enumerate(cases):
            runs = outcomes[number * placings : (number + 1) * placings]
            hits, false = (np.array([(r.hits, r.false) for r in runs]) / runs[0].planted).T
            name = f"{percent:g}%, {_detector(s)}"
            measured = (
                f"{hits.mean():.1%} found (least {hits.min():.1%}), "
                f"{false.mean():.1%} false (most {false.max():.1%})"
            )
            good = hits.mean() >= 0.9 and false.mean() < 0.02
            target = ("90% found, under 2% false", met(good))
            rows.append(Figure(name, measured) if number else Figure(name, measured, *target))
        return rows

    trials = [
        partial(_boxes_trial, with_s(setup, s), ends[number % 2], percent, (seed, number))
        for percent, s in cases
        for number in range(placings)
    ]
    return Experiment(f"Boxes planted in {count} volumes, 16 s blocks", trials, figures)


def phantom(setup: Setup, whole: Stretch) -> Experiment:
    """The comparison in Table 3 of Salli et al. 2001, on this scan's noise."""
    cases = [(s, case) for s in _PUBLISHED for case in range(len(_PHANTOM_CASES))]

    def figures(outcomes: list[Found]) -> list[Figure]:
        return [
            Figure(
                "{}, {} epochs, {:g}%".format(_detector(s), *_PHANTOM_CASES[case]),
                f"{r.hits / r.planted:.1%} found, {r.false} false ({r.at_border} at the border)",
                "published: {}%, {} false".format(*_PUBLISHED[s][case]),
            )
            for (s, case), r in zip(cases, outcomes, strict=True)
        ]

    trials = [
        partial(_phantom_trial, with_s(setup, s), whole, *_PHANTOM_CASES[c]) for s, c in cases
    ]
    return Experiment("A phantom planted in the resting scan", trials, figures)


def _detector(s: float) -> str:
    return "voxel threshold" if s == VOXELWISE else f"s = {s:g}"


def _boxes_trial(setup: Setup, part: Stretch, percent: float, seed: tuple[int, int]) -> Found:
    rng, brain = np.random.default_rng([3, *seed]), part.brain()
    truth = np.zeros_like(brain)
    for _ in range(4):
        free = brain & ~ndimage.binary_dilation(truth, iterations=3)
        centres = np.argwhere(ndimage.minimum_filter(free, _BOX, mode="constant"))
        if not len(centres):
            raise InputError(f"{part.path}: the brain is too small for four boxes of {_BOX} voxels")
        centre = centres[rng.integers(len(centres))]
        box = tuple(slice(c - n // 2, c + n // 2) for c, n in zip(centre, _BOX, strict=True))
        truth[box] = True
    return _plant(setup, part, truth, blocks(16.0, part.seconds), percent)


def _phantom_trial(setup: Setup, whole: Stretch, epochs: int, percent: float) -> Found:
    """Three alike planes, each a disc with a hole and a notch, for edges of every kind."""
    part = Stretch(whole.path, whole.tr, 0, min(round(epochs * _EPOCH / whole.tr), whole.count))
    brain = part.brain()
    centre = np.round(ndimage.center_of_mass(brain))
    x, y, z = (axis - c for axis, c in zip(np.indices(brain.shape), centre, strict=True))
    disc = (np.hypot(x, y) <= 9) & (np.hypot(x + 3, y) > 2.5) & ~((x > 4) & (np.abs(y) <= 1))
    truth = brain & disc & (np.abs(z - brain.shape[2] // 8) <= 1)
    return _plant(setup, part, truth, blocks(_EPOCH, part.seconds), percent)


def _plant(
    setup: Setup, part: Stretch, truth: Bools, events: Sequence[Event], percent: float
) -> Found:
    course = regressor(events, (np.arange(part.count) + 0.5) * part.tr)
    course *= percent / 100 / course.max()

    def volumes() -> Iterator[Volume]:
        for volume, rise in zip(part.volumes(), course, strict=True):
            data = volume.as_float32()
            data[truth] *= 1 + rise
            yield replace(volume, data=data, slope=1.0, intercept=0.0)

    confirmed = deque(maps(volumes(), setup.overridden(events)), maxlen=1)[0].confirmed_mask
    false = confirmed & ~truth
    border = false & ndimage.maximum_filter(truth, 3)
    return Found(*(int(mask.sum()) for mask in (truth, confirmed & truth, false, border)))
